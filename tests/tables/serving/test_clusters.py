"""The manual's recipes for Dask and Spark, on local clusters of two workers."""

import re
import shutil
import sys

import dask.dataframe as dd
import pandas as pd
import pytest
from distributed import Client, LocalCluster
from pyspark.sql import SparkSession
from support import ORCHARD, ROOT

import conveyor

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore")]

TREES = pd.read_csv(ORCHARD, parse_dates=["planted"])


@pytest.fixture(scope="module")
def recipes():
    text = (ROOT / "docs" / "serving.md").read_text("utf-8")
    namespace = {"conveyor": conveyor}
    exec("\n".join(re.findall(r"```python cluster\n(.*?)```", text, re.DOTALL)), namespace)
    return namespace


@pytest.fixture(scope="module")
def saved(tmp_path_factory):
    """A saved imputer's path, and its fills in one process."""
    path = tmp_path_factory.mktemp("cluster") / "trees.safetensors"
    imputer = conveyor.ConveyorImputer(effort="fast").fit(TREES)
    imputer.save(path)
    return str(path), imputer.transform(TREES)


def test_dask(recipes, saved):
    path, expected = saved
    cluster = LocalCluster(n_workers=2, threads_per_worker=1, host="127.0.0.1", dashboard_address=None)
    with cluster, Client(cluster):
        filled = recipes["fill_with_dask"](dd.from_pandas(TREES, npartitions=6), path).compute()
    pd.testing.assert_frame_equal(filled, expected, check_dtype=False)


@pytest.mark.skipif(shutil.which("java") is None, reason="Spark needs Java")
def test_spark_in_a_zone_other_than_utc(recipes, monkeypatch, tmp_path):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("PYSPARK_PYTHON", sys.executable)
    monkeypatch.setenv("SPARK_LOCAL_IP", "127.0.0.1")
    planted = (TREES.planted + pd.Timedelta(hours=7)).dt.tz_localize("Asia/Tokyo").dt.as_unit("us")
    trees = TREES.assign(planted=planted)
    trees.to_parquet("trees.parquet")
    imputer = conveyor.ConveyorImputer(effort="fast").fit(trees)
    imputer.save(tmp_path / "model")

    builder = SparkSession.builder.master("local[2]").config("spark.ui.enabled", "false")
    with builder.config("spark.sql.session.timeZone", "Asia/Tokyo").getOrCreate() as spark:
        table = spark.read.parquet("trees.parquet").repartition(4)
        filled = recipes["fill_with_spark"](table, str(tmp_path / "model")).toArrow().to_pandas()
    filled = filled.sort_values("tree_id", ignore_index=True)
    filled["planted"] = filled.planted.dt.tz_convert("Asia/Tokyo")
    pd.testing.assert_frame_equal(filled, imputer.transform(trees), check_dtype=False)
