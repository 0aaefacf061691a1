"""Reading and writing files so that an interruption, a full disk or a locked file never harms what is there."""

from dlcm_cli.base.files.reading import as_path, fingerprint, read_bytes, read_saved_work
from dlcm_cli.base.files.targets import (
    descriptor_of,
    explaining_write_errors,
    is_read_only,
    require_writable_file,
    require_writable_folder,
)
from dlcm_cli.base.files.writing import Content, as_bytes, write_files

__all__ = [
    "Content",
    "as_bytes",
    "as_path",
    "descriptor_of",
    "explaining_write_errors",
    "fingerprint",
    "is_read_only",
    "read_bytes",
    "read_saved_work",
    "require_writable_file",
    "require_writable_folder",
    "write_files",
]
