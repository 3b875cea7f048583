"""A stand-in for HDFS as Arrow shows it, on a local folder. Neither Debian nor conda-forge has the real one.

Folders are real, and a new file makes its parents. A rename needs the target's folder, and replaces a file only by
deleting it first. Deleting or opening a missing file raises EIO. A file is visible, and empty, while it is written.
"""

import errno
import os

from pyarrow import fs

LOCAL = fs.LocalFileSystem()


class Hdfs(fs.FileSystemHandler):
    """`after` is called after every change, at each moment at which a reader could look or the writer be killed."""

    def __init__(self, root):
        self.root, self.after = root, lambda: None

    def _at(self, path):
        assert path.startswith("/"), "HDFS reads any other path as relative to the user's home."
        return self.root / path.lstrip("/")

    def _shown(self, info):
        path = "/" + os.path.relpath(info.path, self.root)
        return fs.FileInfo(path, info.type, mtime_ns=info.mtime_ns, size=info.size)

    def _require(self, holds):
        if not holds:
            raise OSError(errno.EIO, "HDFS operation failed")

    def get_type_name(self):
        return "hdfs"

    def normalize_path(self, path):
        return path

    def get_file_info(self, paths):
        return [self._shown(LOCAL.get_file_info(str(self._at(path)))) for path in paths]

    def get_file_info_selector(self, selector):
        local = fs.FileSelector(str(self._at(selector.base_dir)), selector.allow_not_found, selector.recursive)
        return list(map(self._shown, LOCAL.get_file_info(local)))

    def create_dir(self, path, recursive):
        self._at(path).mkdir(parents=recursive, exist_ok=True)

    def delete_dir(self, path):
        self._require(self._at(path).is_dir())
        LOCAL.delete_dir(str(self._at(path)))
        self.after()

    def delete_file(self, path):
        self._require(self._at(path).is_file())
        self._at(path).unlink()
        self.after()

    def move(self, src, dest):
        self._require(self._at(src).exists() and self._at(dest).parent.is_dir())
        if self._at(dest).exists():
            self.delete_file(dest)
        self._at(src).rename(self._at(dest))
        self.after()

    def open_input_file(self, path):
        self._require(self._at(path).is_file())
        return LOCAL.open_input_file(str(self._at(path)))

    open_input_stream = open_input_file

    def open_output_stream(self, path, metadata):
        self._at(path).parent.mkdir(parents=True, exist_ok=True)
        stream = LOCAL.open_output_stream(str(self._at(path)), compression=None)
        self.after()
        return stream

    def _unsupported(self, *arguments):
        raise NotImplementedError

    copy_file = delete_dir_contents = delete_root_dir_contents = open_append_stream = _unsupported


def mounted(monkeypatch, root):
    root.mkdir()
    system = fs.PyFileSystem(handler := Hdfs(root))
    monkeypatch.setattr("nf_spark.storage.places._file_system", lambda uri: (system, "/"))
    return handler
