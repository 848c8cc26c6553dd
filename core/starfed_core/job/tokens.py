"""The words of a formula or a condition."""

import re
from typing import NamedTuple

from starfed_core.base import limits
from starfed_core.base.errors import InputError

_TOKEN = re.compile(
    r"""\s*(?:(?P<number>(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][+-]?[0-9]+)?L?(?![\w.]))"""
    r"""|(?P<name>`[^`]+`|(?:[^\W\d]|\.)[\w.]*)"""
    r"""|(?P<text>"[^"]*"|'[^']*')"""
    r"""|(?P<sign>\*\*|[=!<>]=|&&|\|\||%(?:in|/|)%|[-~+*/:^(),=<>!&|\[\]]))"""
)
_PACKAGE = re.compile(r"\b(?:survival|splines|stats|base)::")
_SHAPES, _LONE_NAME = {"name": "a", "number": "0"}, re.compile(r"a\((?:a\((?=a(?:\^-?0)?\)\)))?(a)(?:\^-?0)?\)")
_ADVICE = {
    "$": "write the column's name alone, without its data frame",
    '"': "a quotation mark is never closed",
    "'": "a quotation mark is never closed",
    "`": "a backtick is never closed",
    ";": "it is one expression, with no `;`",
    "\u201c": "use plain quotation marks",
    "\u2018": "use plain quotation marks",
}


class Token(NamedTuple):
    kind: str
    """number, name, text, sign or end."""
    text: str
    place: int

    @property
    def word(self) -> str:
        """Empty for what is quoted, which is never a keyword or an operator."""
        return "" if self.kind == "text" or self.text.startswith("`") else self.text


class Tokens:
    def __init__(self, text: str, source: str) -> None:
        """`source` is the job's key, for errors."""
        self._source, self._tokens, self._at, self._depth = source, list[Token](), 0, 0
        end, text = 0, text.rstrip()
        if len(text) > limits.FORMULA_LENGTH:
            raise InputError(f"{source}: {len(text):,} characters; the limit is {limits.FORMULA_LENGTH:,}")
        while end < len(text):
            if not (match := _TOKEN.match(text, end)):
                end = len(text) - len(text[end:].lstrip())
                advice = _ADVICE.get(text[end], "put names with such characters in `backticks`")
                raise InputError(f"{source}, character {end + 1}: {advice}")
            kind = match.lastgroup or ""
            if package := _PACKAGE.match(text, match.start(kind)):
                end = package.end()
                continue
            self._tokens.append(Token(kind, match[kind], match.start(kind)))
            end = match.end()
        self._tokens += [Token("end", "", len(text))] * 3

    def peek(self, ahead: int = 0) -> Token:
        return self._tokens[self._at + ahead]

    def previous(self) -> Token:
        return self._tokens[self._at - 1]

    def next(self) -> Token:
        token = self.peek()
        self._at += token.kind != "end"
        return token

    def take(self, *words: str) -> str:
        return self.next().text if self.peek().word in words else ""

    def is_call(self, *functions: str) -> bool:
        is_named = self.peek().word in functions if functions else self.peek().kind == "name" and self.peek().word
        return bool(is_named) and self.peek(1).word == "("

    def quote_lone_name(self) -> None:
        """In a term such as `log(pi)` or `I(in^2)`, a name can only be a column's, whatever else it could mean."""
        ahead = self._tokens[self._at : self._at + 10]
        kinds = "".join(_SHAPES.get(each.kind) or each.word.replace("**", "^")[:1] or "?" for each in ahead)
        if (found := _LONE_NAME.match(kinds)) and (name := ahead[at := found.start(1)]).word:
            self._tokens[self._at + at] = name._replace(text=f"`{name.text}`")

    def expect(self, word: str) -> None:
        """An empty word stands for the end."""
        found = self.peek()
        if found.kind == "end" if not word else self.take(word):
            return
        if found.kind in ("name", "number") and self.previous().kind == "name":
            raise self.error("expected an operator; a name with spaces goes in `backticks`")
        if found.word == "[":
            raise self.error("indexing is not supported; choose rows with data.where")
        if found.word == "=":
            raise self.error("write == to compare")
        raise self.error(f"expected {word!r}" if word else "expected an operator or the end")

    @property
    def is_nested(self) -> bool:
        return self._depth > 0

    def descend(self) -> None:
        self._depth += 1
        if self._depth > limits.NESTING:
            raise self.error("too many nested brackets")

    def ascend(self) -> None:
        self._depth -= 1

    def error(self, cause: str, at: Token | None = None) -> InputError:
        return InputError(f"{self._source}, character {(at or self.peek()).place + 1}: {cause}")
