"""Reads, filters, maps and writes a table, on Ray Data and on DuckDB: orders.py <settings file>"""

import json
import sys
import tempfile
import time

import duckdb


def with_duckdb(path, folder, given):
    duckdb.sql(f"set threads = {given['workers']}")
    query = f"select *, cents * quantity as total from '{path}' where quantity > 5"
    duckdb.sql(f"copy ({query}) to '{folder}/out.{given['format']}'")


def with_ray_data(path, folder, given):
    import pyarrow.csv
    import ray

    if not ray.is_initialized():
        ray.init(num_cpus=given["workers"], include_dashboard=False, log_to_driver=False, logging_level="ERROR")
        ray.data.DataContext.get_current().enable_progress_bars = False
    if given["format"] == "csv":
        table = ray.data.read_csv(path, parse_options=pyarrow.csv.ParseOptions(newlines_in_values=True))
    else:
        table = ray.data.read_parquet(path)
    kept = table.filter(lambda row: row["quantity"] > 5).map(lambda row: {**row, "total": row["cents"] * row["quantity"]})
    (kept.write_csv if given["format"] == "csv" else kept.write_parquet)(folder)


def main():
    with open(sys.argv[1], encoding="utf-8") as file:
        given = json.load(file)
    with open(given["text"] + ".json", encoding="utf-8") as file:
        expected = json.load(file)
    run = with_ray_data if given["system"] == "ray" else with_duckdb
    with tempfile.TemporaryDirectory() as warm, tempfile.TemporaryDirectory() as folder:
        run(expected["warm"], warm, given)
        started = time.perf_counter()
        run(given["text"], folder, given)
        ms = 1000 * (time.perf_counter() - started)
        found = duckdb.sql(f"select count(*), sum(total) from '{folder}/*.{given['format']}'").fetchall()[0]
    if found != (expected["rows"], expected["total"]):
        sys.exit("The result is wrong.")
    print(json.dumps({"ms": ms}), flush=True)


if __name__ == "__main__":
    main()
