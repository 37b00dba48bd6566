"""Checks what pyarrow, pandas and DuckDB make of fanray's files: read.py <folder>"""

import os
import sys

import duckdb
import pandas as pd
import pyarrow.csv
import pyarrow.json
import pyarrow.parquet as pq

os.chdir(sys.argv[1])
expected = pq.read_table("plain/arrow-none-1.0.parquet").to_pylist()


def of_pandas(frame):
    return frame.astype(object).where(frame.notna(), None).to_dict("records")


def of_duckdb(path):
    return duckdb.sql(f"from '{path}'").to_arrow_table().to_pylist()


multiline = pyarrow.csv.ParseOptions(newlines_in_values=True)
readings = {
    "pyarrow, Parquet": pq.read_table("out.parquet").to_pylist(),
    "pyarrow, parts": pq.read_table("parts.parquet").to_pylist(),
    "pyarrow, CSV": pyarrow.csv.read_csv("out.csv.gz", parse_options=multiline).to_pylist(),
    "pyarrow, JSON Lines": pyarrow.json.read_json("out.jsonl").to_pylist(),
    "pandas, Parquet": of_pandas(pd.read_parquet("out.parquet")),
    "pandas, CSV": of_pandas(pd.read_csv("out.csv.gz")),
    "pandas, JSON Lines": of_pandas(pd.read_json("out.jsonl", lines=True, precise_float=True)),
    **{f"DuckDB, {path}": of_duckdb(path) for path in ["out.parquet", "parts.parquet/*.parquet", "out.csv.gz", "out.jsonl"]},
}
for name, found in readings.items():
    assert found == expected, (name, found[:2])

original, copy = pq.read_table("exact/arrow.parquet"), pq.read_table("exact.parquet")
for name in ["unsigned", "small", "money", "large", "micros", "nanos", "day", "bytes", "lists", "map"]:
    assert copy[name].cast(original[name].type).equals(original[name]), name
assert of_duckdb("exact.parquet")[0]["__proto__"] == {"a.b": [{"x": "1.10"}], "__proto__": "own"}
odd = [{"none": None, "floats": [0.5, 2.0], "list": [], "late": None}, {"none": None, "floats": None, "list": None, "late": "x"}]
assert pq.read_table("odd.parquet").to_pylist() == odd == of_duckdb("odd.parquet")
assert pq.read_table("empty.parquet").num_rows == 0 == len(of_duckdb("empty.parquet"))
print(len(readings))
