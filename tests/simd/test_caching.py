import os
import subprocess
import sys

KERNEL = """
from nf_spark.simd.lanes import kernel
from shop.middle import scaled

@kernel
def answer(x):
    return scaled(x)
"""
MIDDLE = """
from nf_spark.simd.lanes import inlined
from shop.far.constants import (
    FACTOR,
)

@inlined
def scaled(x):
    return FACTOR * x
"""


def test_a_cached_kernel_is_compiled_again_when_a_constant_in_another_folder_changes(tmp_path):
    (tmp_path / "shop/far").mkdir(parents=True)
    (tmp_path / "shop/kernel.py").write_text(KERNEL)
    (tmp_path / "shop/middle.py").write_text(MIDDLE)

    def answer_and_cache_hits(factor):
        (tmp_path / "shop/far/constants.py").write_text(f"FACTOR = {factor}\n")
        program = "from shop.kernel import answer; print(answer(7), sum(answer.stats.cache_hits.values()))"
        environment = os.environ | {"PYTHONDONTWRITEBYTECODE": "1"}
        return subprocess.check_output([sys.executable, "-c", program], cwd=tmp_path, env=environment).split()

    assert [answer_and_cache_hits(factor) for factor in (2, 2, 3)] == [[b"14", b"0"], [b"14", b"1"], [b"21", b"0"]]
