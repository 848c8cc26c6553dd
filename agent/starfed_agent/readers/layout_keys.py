"""The values that a site's file may give for its data's layout. A bad one stops the site at its start."""

from typing import Annotated

from pydantic import AfterValidator


def _can_separate(text: str) -> str:
    if len(text) != 1 or text in '"\r\n':
        raise ValueError('should be one character, such as ";" or "\\t", and no quotation mark or line end')
    return text


def _is_an_encoding(name: str) -> str:
    try:
        b"a\0\0\0".decode(name, "replace")
    except LookupError, ValueError:
        raise ValueError('should name an encoding, such as "cp1250"') from None
    return name


Separator = Annotated[str, AfterValidator(_can_separate)]
Encoding = Annotated[str, AfterValidator(_is_an_encoding)]
