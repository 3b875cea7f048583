"""Exceptions in independent Spark tasks."""

import errno
import os
import traceback

import pytest

import nf_spark as nf
from nf_spark.distributed.shards import sum_over_shards
from nf_spark.distributed.tasks import as_they_finish
from nf_spark.storage import staged_folder


def one_by_one(work, inputs):
    with as_they_finish(work, inputs) as finished:
        return list(finished)


both_ways = pytest.mark.parametrize("run", [sum_over_shards, one_by_one])


@both_ways
@pytest.mark.parametrize("kind", [ZeroDivisionError, nf.NFSparkError])
def test_a_tasks_error_reaches_the_user_as_itself_and_without_secrets(spark, run, kind):
    uri = "s3://me:hush@bucket/x"

    def read_a_shard(shard):
        if shard == 1:
            raise kind(f"{uri} is\n{{damaged}}")
        return shard

    with pytest.raises(kind) as raised:
        run(read_a_shard, [0, 1, 2])
    assert str(raised.value) == "s3://***@bucket/x is\n{damaged}"
    shown = "".join(traceback.format_exception(raised.value))
    assert ("in read_a_shard" in shown) == (kind is ZeroDivisionError)
    assert "hush" not in shown
    assert "org.apache.spark" not in shown


@both_ways
def test_a_full_disk_in_a_task_is_named(spark, tmp_path, run):
    def write(_):
        raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))

    with pytest.raises(nf.NFSparkError, match="no room to write the model"), staged_folder(tmp_path / "out", "model"):
        run(write, [0])
