"""Writes the same tables with pyarrow, pandas and DuckDB: write.py <folder>"""

import datetime as dt
import os
import sys
from decimal import Decimal

import duckdb
import pandas as pd
import pyarrow as pa
import pyarrow.csv
import pyarrow.parquet as pq

os.chdir(sys.argv[1])
COUNT = 3000
plain = pa.table(
    {
        "id": [2**62 + n for n in range(COUNT)],
        "text": [f'Zoë, "{n}"\n;|' for n in range(COUNT)],
        "price": [None if n % 7 == 0 else n / 8 for n in range(COUNT)],
        "paid": [n % 2 == 0 for n in range(COUNT)],
    }
)
os.mkdir("plain")
for codec in ["none", "snappy", "gzip", "brotli", "zstd", "lz4"]:
    for version in ["1.0", "2.0"]:
        options = {"compression": codec, "data_page_version": version, "row_group_size": 1100, "data_page_size": 900}
        pq.write_table(plain, f"plain/arrow-{codec}-{version}.parquet", write_batch_size=50, **options)
pyarrow.csv.write_csv(plain, "plain/arrow.csv")
frame = plain.to_pandas()
frame.to_parquet("plain/pandas.parquet")
frame.to_csv("plain/pandas.csv.gz", index=False)
frame.to_csv("plain/pandas-german.csv", index=False, sep=";", decimal=",", encoding="utf-8-sig")
frame.to_json("plain/pandas.jsonl", orient="records", lines=True)
for name in ["parquet", "csv", "tsv", "jsonl"]:
    duckdb.sql(f"copy plain to 'plain/duckdb.{name}'")
duckdb.sql("copy plain to 'plain/duckdb-2.parquet' (parquet_version v2)")

exact = pa.table(
    {
        "unsigned": pa.array([2**64 - 1, None], pa.uint64()),
        "small": pa.array([2**32 - 1, None], pa.uint32()),
        "money": pa.array([Decimal("-0.05"), None], pa.decimal128(9, 2)),
        "large": pa.array([Decimal("12345678901234567890123456.7890"), None], pa.decimal128(38, 4)),
        "micros": pa.array([-1, None], pa.timestamp("us", "UTC")),
        "nanos": pa.array([1767225600123456789, None], pa.timestamp("ns")),
        "day": [dt.date(2026, 1, 31), None],
        "time": [dt.time(1, 2, 3, 4000), None],
        "bytes": [b"\xff\x00", None],
        "lists": [[[1.5, None], [], None], None],
        "__proto__": [{"a.b": [{"x": Decimal("1.10")}], "__proto__": "own"}, None],
        "map": pa.array([[(2**60, "a"), (1, None)], None], pa.map_(pa.int64(), pa.string())),
    }
)
os.mkdir("exact")
pq.write_table(exact, "exact/arrow.parquet")
pq.write_table(exact, "exact/arrow-int96.parquet", use_deprecated_int96_timestamps=True, use_compliant_nested_type=False)
duckdb.sql("copy exact to 'exact/duckdb.parquet'")
duckdb.sql("copy (select 'infinity'::timestamp as moment) to 'infinite.parquet'")
wide = {name: pa.nulls(60_000_000, pa.bool_()) for name in "ab"}
pq.write_table(pa.table(wide), "huge.parquet", row_group_size=60_000_000)
checked = pa.table({"id": range(5000), "text": [f"row {n}" for n in range(5000)]})
pq.write_table(checked, "checksums.parquet", write_page_checksum=True, compression="none", data_page_size=1000)
