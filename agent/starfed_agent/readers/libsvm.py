"""LIBSVM files: a label, then index:value pairs."""

import array
import re

import numpy as np
from scipy import sparse

from starfed_agent.data.table import LABEL, NumberColumn, Table
from starfed_agent.readers.text import TextFile
from starfed_core.base import limits
from starfed_core.base.errors import InputError

_NUMBER = rb"[+-]?+(?:\d++\.?+\d*+|\.\d++)(?:[eE][+-]?+\d++)?+"
_PAIR = re.compile(rb"\d{1,18}+:" + _NUMBER)
_LINE = re.compile(_NUMBER + rb"(?:[ \t]++" + _PAIR.pattern + rb")*+")
_IGNORED = re.compile(rb"#[^\n]*|[ \t]qid:\d+")
_LINES_AT_ONCE = 512


def looks_like_libsvm(head: bytes) -> bool:
    lines = _IGNORED.sub(b"", head).strip().split(b"\n", 200)[:200]
    return bool(re.match(rb"[^\s,;]++[ \t]++\d+:", next((line for line in lines if b":" in line), b"").strip())) and (
        re.fullmatch(_NUMBER, (lines[0].split() or [b""])[0]) is not None
    )


def read_libsvm(source: TextFile) -> Table:
    labels, counts, lines, number = [], [], [], 0
    indices, values = array.array("i"), array.array("d")  # these grow in place, so the data is never held twice
    for block in source.blocks():
        texts = [line.strip() for line in _IGNORED.sub(b"", block).split(b"\n")[:-1]]
        for start in range(0, len(texts), _LINES_AT_ONCE):
            rows = [(number + start + at + 1, t) for at, t in enumerate(texts[start : start + _LINES_AT_ONCE]) if t]
            for line, text in rows:
                if not _LINE.fullmatch(text):
                    raise _malformed(source.name, line, text)
            pairs = np.array([text.count(b":") for _, text in rows], dtype=int)
            tokens = np.array(b" ".join(text for _, text in rows).replace(b":", b" ").split(), dtype=float)
            lengths = 2 * pairs + 1
            at_label = np.cumsum(lengths) - lengths
            entries = np.delete(tokens, at_label)
            is_bad = ~np.isfinite(tokens)
            is_bad[np.delete(np.arange(len(tokens)), at_label)[::2]] |= entries[::2] >= limits.COEFFICIENTS
            if is_bad.any():
                line = rows[np.searchsorted(at_label, is_bad.argmax(), "right") - 1][0]
                cause = f"a number overflows, or an index passes the limit of {limits.COEFFICIENTS:,}"
                raise InputError(f"{source.name}, line {line}: {cause}")
            labels.append(tokens[at_label])
            indices.frombytes(entries[::2].astype(np.intc).tobytes())
            values.frombytes(entries[1::2].tobytes())
            counts.append(pairs)
            lines.append(np.array([line for line, _ in rows], dtype=int))
        number += len(texts)
    starts = np.concatenate([[0], np.cumsum(np.concatenate(counts))])
    columns, line_numbers = np.frombuffer(indices, np.intc), np.concatenate(lines)
    starts = starts.astype(np.int32) if starts[-1] < 2**31 else starts
    matrix = sparse.csr_array((np.frombuffer(values), columns, starts), (len(starts) - 1, columns.max(initial=0) + 1))
    before = np.diff(starts)
    matrix.sum_duplicates()
    if (repeats := np.diff(matrix.indptr) != before).any():
        raise InputError(f"{source.name}, line {line_numbers[repeats.argmax()]}: an index appears twice")
    matrix.eliminate_zeros()
    label = NumberColumn(LABEL, np.concatenate(labels))
    return Table(source.name, {LABEL: label}, line_numbers, matrix, {"format": "LIBSVM"})


def _malformed(name: str, line: int, text: bytes) -> InputError:
    tokens = text.split()
    bad = 0 if not re.fullmatch(_NUMBER, tokens[0]) else None
    if bad is None:
        bad = next((at for at, token in enumerate(tokens) if at and not _PAIR.fullmatch(token)), 0)
    expected = "an index:value pair" if bad else "a number as the label"
    found = tokens[bad][:80].decode(errors="replace")
    return InputError(f"{name}, line {line}, entry {bad + 1}: expected {expected}", f"found {found!r}")
