import io
import logging
import sys
import time

from nf_spark import progress
from nf_spark.cli import bar
from nf_spark.distributed.shards import sum_over_shards


def test_a_log_gets_a_line_with_the_time_left_for_the_outermost_work(monkeypatch, caplog):
    clock = [0]
    monkeypatch.setattr(progress.time, "monotonic", lambda: clock[0])
    with caplog.at_level(logging.INFO, "nf_spark"):
        for _ in progress.counted(range(5)):
            for _ in progress.counted(range(2)):
                clock[0] += 10
    assert caplog.messages == ["40% done, about 1:00 left", "80% done, about 0:20 left"]


def test_a_terminal_gets_a_bar_that_goes_away(monkeypatch):
    class Terminal(io.StringIO):
        def isatty(self):
            return True

    monkeypatch.setenv("TERM", "xterm")
    monkeypatch.setattr(sys, "stderr", terminal := Terminal())
    monkeypatch.setattr(progress, "display", bar.Bar)
    monkeypatch.setattr(bar, "DELAY_SECONDS", 0)
    for _ in progress.counted(range(2)):
        time.sleep(0.25)
    assert all(part in terminal.getvalue() for part in ("\u2501", "50%", "about 0:0"))
    assert terminal.getvalue().endswith("\x1b[2K")


def test_spark_tasks_are_counted_as_they_end(spark, monkeypatch):
    shares = []
    monkeypatch.setattr(progress.Display, "show", lambda self, share: shares.append(share))
    assert sum_over_shards(lambda shard: time.sleep(1.5) or shard, range(4)) == 6
    assert any(0 < share < 1 for share in shares)
