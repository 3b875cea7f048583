"""A progress bar on the terminal, which goes when its work is done."""

from rich.console import Console
from rich.progress import BarColumn, Progress, TaskProgressColumn, TextColumn

from nf_spark.progress import Display

# Shorter work gets none.
DELAY_SECONDS = 2.0


class Bar(Display):
    def __init__(self, may_end_early: bool) -> None:
        super().__init__(may_end_early)
        columns = BarColumn(), TaskProgressColumn(), TextColumn("{task.description}")
        self._bar = Progress(
            *columns, console=Console(stderr=True), transient=True, redirect_stdout=False, auto_refresh=False
        )
        self._task = self._bar.add_task("", total=1)
        self._drawn = 0.0

    def show(self, share: float) -> None:
        if self.elapsed >= max(DELAY_SECONDS, self._drawn + 0.2):
            self._drawn = self.elapsed
            self._bar.update(self._task, completed=share, description=self.time_left(share))
            self._bar.start()
            self._bar.refresh()

    def close(self) -> None:
        if self._drawn:
            self._bar.stop()
