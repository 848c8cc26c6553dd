"""A SAS data set and its catalogue of formats, written by the ReadStat library that pyreadstat carries."""

import ctypes
import importlib

import pytest

_DOUBLE = 5
_WRITE = ctypes.CFUNCTYPE(ctypes.c_ssize_t, ctypes.c_void_p, ctypes.c_size_t, ctypes.c_void_p)


class _Writer:
    def __init__(self, path):
        self._library, self._path, self._parts = (
            ctypes.CDLL(importlib.import_module("pyreadstat._readstat_writer").__file__),
            path,
            [],
        )
        if not hasattr(self._library, "readstat_begin_writing_sas7bcat"):
            pytest.skip("this build of pyreadstat does not export ReadStat's writers")
        self._callback = _WRITE(lambda data, size, _: self._parts.append(ctypes.string_at(data, size)) or size)
        self.handle = self.call("writer_init")
        self.call("set_data_writer", self.handle, self._callback)

    def call(self, name, *arguments):
        function = getattr(self._library, f"readstat_{name}")
        function.restype = ctypes.c_void_p
        return ctypes.c_void_p(function(*(each.encode() if isinstance(each, str) else each for each in arguments)))

    def finish(self):
        self.call("end_writing", self.handle)
        self._path.write_bytes(b"".join(self._parts))


def write_sas(frame, path, formats, labels=None):
    """Of number columns. `formats` are by column, and `labels` by the name of a format."""
    writer = _Writer(path := path.with_suffix(".sas7bdat"))
    variables = [writer.call("add_variable", writer.handle, name, _DOUBLE, ctypes.c_size_t(8)) for name in frame]
    for name, variable in zip(frame, variables, strict=True):
        writer.call("variable_set_format", variable, formats.get(name, ""))
    writer.call("begin_writing_sas7bdat", writer.handle, None, ctypes.c_long(len(frame)))
    for row in frame.to_numpy(float).tolist():
        writer.call("begin_row", writer.handle)
        for variable, value in zip(variables, row, strict=True):
            writer.call("insert_double_value", writer.handle, variable, ctypes.c_double(value))
        writer.call("end_row", writer.handle)
    writer.finish()
    if labels:
        writer = _Writer(path.with_name("formats.sas7bcat"))
        for name, by_code in labels.items():
            label_set = writer.call("add_label_set", writer.handle, _DOUBLE, name)
            for code, label in by_code.items():
                writer.call("label_double_value", label_set, ctypes.c_double(code), label)
        writer.call("begin_writing_sas7bcat", writer.handle, None)
        writer.finish()
    return path
