"""How a worker's exception reaches the driver, and how a lost worker is told from a failed one."""

import json
import re
import sys
import time
import traceback
from contextlib import suppress

from nf_spark.errors import NFSparkError, without_secrets
from nf_spark.storage import Place, write_text
from nf_spark.storage.files import files_under

_MARK = "nf-spark worker failed: "
_REPORT = re.compile(rf"{_MARK}(\{{.*\}})")
# They would push what the worker said out of the message.
_JAVA_FRAME = re.compile(r"\n\t(at |\.\.\. \d+ more).*")


class LostWorkerError(NFSparkError):
    """A worker ended without an exception of its own, so another attempt may succeed."""


def described(error: Exception, where: str) -> str:
    """The exception serialised as one line, from which `first_described` rebuilds it."""
    kinds = [(kind.__module__, kind.__name__) for kind in type(error).__mro__]
    trace = without_secrets("".join(traceback.format_exception(error)))
    facts = {"time": time.time(), "where": where, "kinds": kinds, "text": without_secrets(str(error)), "trace": trace}
    return _MARK + json.dumps(facts)


def first_described(text: str) -> Exception | None:
    reports = []
    for line in _REPORT.findall(text):
        with suppress(ValueError):
            reports.append(json.loads(line))
    if not reports:
        return None
    first = min(reports, key=lambda facts: facts["time"])
    error = _rebuilt(first["kinds"], first["text"])
    if not isinstance(error, NFSparkError):
        error.add_note(f"It was raised {first['where']}:\n{first['trace']}")
    return error


def report(error: Exception, folder: Place, rank: int) -> None:
    """Both in a file, which may be unreachable, and on stdout, which the launcher may truncate."""
    if isinstance(error, LostWorkerError):
        return
    print(line := described(error, f"on worker {rank}"), flush=True)
    with suppress(Exception):
        write_text(folder / f"failure-{rank}", line)


def reason(folder: Place, output: str) -> Exception:
    """The first failure is the cause. The other workers fail only because they have lost a peer."""
    texts = [output]
    with suppress(Exception):
        texts += [(folder / name).read_bytes().decode() for name in files_under(folder) if name.startswith("failure-")]
    ending = _JAVA_FRAME.sub("", output)[-2000:]
    return first_described("\n".join(texts)) or LostWorkerError(f"The workers' output ends:\n{ending}")


def _rebuilt(kinds: list[tuple[str, str]], text: str) -> Exception:
    """As its own class, or else as the nearest base class that the driver has loaded. Nothing is unpickled."""
    for module, name in kinds:
        kind = getattr(sys.modules.get(module), name, None)
        if isinstance(kind, type) and issubclass(kind, Exception):
            with suppress(TypeError):
                return kind(text)
    return RuntimeError(text)
