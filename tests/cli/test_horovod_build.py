import io
import tarfile

import pytest

from nf_spark import NFSparkError
from nf_spark.cli.horovod_build import unpack
from tests.helpers import files_in


def archive_of(path, name, kind=tarfile.REGTYPE, mode=0o644, link=""):
    member = tarfile.TarInfo(name)
    member.type, member.mode, member.linkname, member.size = kind, mode, link, 4 * (kind == tarfile.REGTYPE)
    with tarfile.open(path, "w:gz") as archive:
        archive.addfile(member, io.BytesIO(b"text"))
    return path


def test_a_source_archive_unpacks_without_the_extraction_filters_of_python_3_11_4(tmp_path, monkeypatch):
    for name in ("extract", "extractall", "data_filter"):
        monkeypatch.delattr(tarfile if name == "data_filter" else tarfile.TarFile, name, raising=False)
    unpack(archive_of(tmp_path / "a.tar.gz", "source/bin/build.sh", mode=0o4777), tmp_path / "out")
    assert files_in(tmp_path / "out") == {"source/bin/build.sh": b"text"}
    assert (tmp_path / "out/source/bin/build.sh").stat().st_mode & 0o7777 == 0o755


@pytest.mark.parametrize(
    ("name", "kind"),
    [("../beside", tarfile.REGTYPE), ("{}/beside", tarfile.REGTYPE), ("a", tarfile.SYMTYPE), ("a", tarfile.FIFOTYPE)],
)
def test_a_member_that_is_no_plain_file_inside_the_folder_is_refused(tmp_path, name, kind):
    archive = archive_of(tmp_path / "a.tar.gz", name.format(tmp_path), kind, link="..")
    with pytest.raises(NFSparkError, match="not a plain file or folder inside"):
        unpack(archive, tmp_path / "out")
    assert [path.name for path in tmp_path.iterdir()] == ["a.tar.gz"]
