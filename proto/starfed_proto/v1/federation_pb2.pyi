from google.protobuf.internal import containers as _containers
from google.protobuf import descriptor as _descriptor
from google.protobuf import message as _message
from collections.abc import Iterable as _Iterable, Mapping as _Mapping
from typing import ClassVar as _ClassVar, Optional as _Optional, Union as _Union

DESCRIPTOR: _descriptor.FileDescriptor

class AgentMessage(_message.Message):
    __slots__ = ("hello", "reply", "pong", "part", "stances", "run")
    HELLO_FIELD_NUMBER: _ClassVar[int]
    REPLY_FIELD_NUMBER: _ClassVar[int]
    PONG_FIELD_NUMBER: _ClassVar[int]
    PART_FIELD_NUMBER: _ClassVar[int]
    STANCES_FIELD_NUMBER: _ClassVar[int]
    RUN_FIELD_NUMBER: _ClassVar[int]
    hello: Hello
    reply: Reply
    pong: Ping
    part: Part
    stances: str
    run: str
    def __init__(self, hello: _Optional[_Union[Hello, _Mapping]] = ..., reply: _Optional[_Union[Reply, _Mapping]] = ..., pong: _Optional[_Union[Ping, _Mapping]] = ..., part: _Optional[_Union[Part, _Mapping]] = ..., stances: _Optional[str] = ..., run: _Optional[str] = ...) -> None: ...

class ServerMessage(_message.Message):
    __slots__ = ("request", "finish", "ping", "part", "agenda", "run")
    REQUEST_FIELD_NUMBER: _ClassVar[int]
    FINISH_FIELD_NUMBER: _ClassVar[int]
    PING_FIELD_NUMBER: _ClassVar[int]
    PART_FIELD_NUMBER: _ClassVar[int]
    AGENDA_FIELD_NUMBER: _ClassVar[int]
    RUN_FIELD_NUMBER: _ClassVar[int]
    request: Request
    finish: Finish
    ping: Ping
    part: Part
    agenda: str
    run: str
    def __init__(self, request: _Optional[_Union[Request, _Mapping]] = ..., finish: _Optional[_Union[Finish, _Mapping]] = ..., ping: _Optional[_Union[Ping, _Mapping]] = ..., part: _Optional[_Union[Part, _Mapping]] = ..., agenda: _Optional[str] = ..., run: _Optional[str] = ...) -> None: ...

class Part(_message.Message):
    __slots__ = ("data", "last")
    DATA_FIELD_NUMBER: _ClassVar[int]
    LAST_FIELD_NUMBER: _ClassVar[int]
    data: bytes
    last: bool
    def __init__(self, data: _Optional[bytes] = ..., last: _Optional[bool] = ...) -> None: ...

class Hello(_message.Message):
    __slots__ = ("protocol", "name", "instance", "operations", "takes_parts", "standing", "version", "edition", "names_runs")
    PROTOCOL_FIELD_NUMBER: _ClassVar[int]
    NAME_FIELD_NUMBER: _ClassVar[int]
    INSTANCE_FIELD_NUMBER: _ClassVar[int]
    OPERATIONS_FIELD_NUMBER: _ClassVar[int]
    TAKES_PARTS_FIELD_NUMBER: _ClassVar[int]
    STANDING_FIELD_NUMBER: _ClassVar[int]
    VERSION_FIELD_NUMBER: _ClassVar[int]
    EDITION_FIELD_NUMBER: _ClassVar[int]
    NAMES_RUNS_FIELD_NUMBER: _ClassVar[int]
    protocol: int
    name: str
    instance: str
    operations: _containers.RepeatedScalarFieldContainer[str]
    takes_parts: bool
    standing: bool
    version: str
    edition: int
    names_runs: bool
    def __init__(self, protocol: _Optional[int] = ..., name: _Optional[str] = ..., instance: _Optional[str] = ..., operations: _Optional[_Iterable[str]] = ..., takes_parts: _Optional[bool] = ..., standing: _Optional[bool] = ..., version: _Optional[str] = ..., edition: _Optional[int] = ..., names_runs: _Optional[bool] = ...) -> None: ...

class Ping(_message.Message):
    __slots__ = ()
    def __init__(self) -> None: ...

class Finish(_message.Message):
    __slots__ = ("status", "reason", "fit")
    STATUS_FIELD_NUMBER: _ClassVar[int]
    REASON_FIELD_NUMBER: _ClassVar[int]
    FIT_FIELD_NUMBER: _ClassVar[int]
    status: str
    reason: str
    fit: str
    def __init__(self, status: _Optional[str] = ..., reason: _Optional[str] = ..., fit: _Optional[str] = ...) -> None: ...

class Vector(_message.Message):
    __slots__ = ("size", "values", "indices", "width")
    SIZE_FIELD_NUMBER: _ClassVar[int]
    VALUES_FIELD_NUMBER: _ClassVar[int]
    INDICES_FIELD_NUMBER: _ClassVar[int]
    WIDTH_FIELD_NUMBER: _ClassVar[int]
    size: int
    values: bytes
    indices: bytes
    width: int
    def __init__(self, size: _Optional[int] = ..., values: _Optional[bytes] = ..., indices: _Optional[bytes] = ..., width: _Optional[int] = ...) -> None: ...

class Request(_message.Message):
    __slots__ = ("id", "base", "operation", "vector", "numbers", "vectors", "setup", "fingerprint", "counter", "peers", "oldest_edition", "bundle", "underway")
    class NumbersEntry(_message.Message):
        __slots__ = ("key", "value")
        KEY_FIELD_NUMBER: _ClassVar[int]
        VALUE_FIELD_NUMBER: _ClassVar[int]
        key: str
        value: float
        def __init__(self, key: _Optional[str] = ..., value: _Optional[float] = ...) -> None: ...
    class VectorsEntry(_message.Message):
        __slots__ = ("key", "value")
        KEY_FIELD_NUMBER: _ClassVar[int]
        VALUE_FIELD_NUMBER: _ClassVar[int]
        key: str
        value: Vector
        def __init__(self, key: _Optional[str] = ..., value: _Optional[_Union[Vector, _Mapping]] = ...) -> None: ...
    class BundleEntry(_message.Message):
        __slots__ = ("key", "value")
        KEY_FIELD_NUMBER: _ClassVar[int]
        VALUE_FIELD_NUMBER: _ClassVar[int]
        key: str
        value: Request
        def __init__(self, key: _Optional[str] = ..., value: _Optional[_Union[Request, _Mapping]] = ...) -> None: ...
    ID_FIELD_NUMBER: _ClassVar[int]
    BASE_FIELD_NUMBER: _ClassVar[int]
    OPERATION_FIELD_NUMBER: _ClassVar[int]
    VECTOR_FIELD_NUMBER: _ClassVar[int]
    NUMBERS_FIELD_NUMBER: _ClassVar[int]
    VECTORS_FIELD_NUMBER: _ClassVar[int]
    SETUP_FIELD_NUMBER: _ClassVar[int]
    FINGERPRINT_FIELD_NUMBER: _ClassVar[int]
    COUNTER_FIELD_NUMBER: _ClassVar[int]
    PEERS_FIELD_NUMBER: _ClassVar[int]
    OLDEST_EDITION_FIELD_NUMBER: _ClassVar[int]
    BUNDLE_FIELD_NUMBER: _ClassVar[int]
    UNDERWAY_FIELD_NUMBER: _ClassVar[int]
    id: int
    base: int
    operation: str
    vector: Vector
    numbers: _containers.ScalarMap[str, float]
    vectors: _containers.MessageMap[str, Vector]
    setup: str
    fingerprint: str
    counter: int
    peers: str
    oldest_edition: int
    bundle: _containers.MessageMap[str, Request]
    underway: _containers.RepeatedScalarFieldContainer[str]
    def __init__(self, id: _Optional[int] = ..., base: _Optional[int] = ..., operation: _Optional[str] = ..., vector: _Optional[_Union[Vector, _Mapping]] = ..., numbers: _Optional[_Mapping[str, float]] = ..., vectors: _Optional[_Mapping[str, Vector]] = ..., setup: _Optional[str] = ..., fingerprint: _Optional[str] = ..., counter: _Optional[int] = ..., peers: _Optional[str] = ..., oldest_edition: _Optional[int] = ..., bundle: _Optional[_Mapping[str, Request]] = ..., underway: _Optional[_Iterable[str]] = ...) -> None: ...

class Reply(_message.Message):
    __slots__ = ("id", "whole", "vector", "numbers", "vectors", "document", "refusal", "overflow", "needs_setup", "masked", "needs_keys", "bundle")
    class NumbersEntry(_message.Message):
        __slots__ = ("key", "value")
        KEY_FIELD_NUMBER: _ClassVar[int]
        VALUE_FIELD_NUMBER: _ClassVar[int]
        key: str
        value: float
        def __init__(self, key: _Optional[str] = ..., value: _Optional[float] = ...) -> None: ...
    class VectorsEntry(_message.Message):
        __slots__ = ("key", "value")
        KEY_FIELD_NUMBER: _ClassVar[int]
        VALUE_FIELD_NUMBER: _ClassVar[int]
        key: str
        value: Vector
        def __init__(self, key: _Optional[str] = ..., value: _Optional[_Union[Vector, _Mapping]] = ...) -> None: ...
    class MaskedEntry(_message.Message):
        __slots__ = ("key", "value")
        KEY_FIELD_NUMBER: _ClassVar[int]
        VALUE_FIELD_NUMBER: _ClassVar[int]
        key: str
        value: bytes
        def __init__(self, key: _Optional[str] = ..., value: _Optional[bytes] = ...) -> None: ...
    class BundleEntry(_message.Message):
        __slots__ = ("key", "value")
        KEY_FIELD_NUMBER: _ClassVar[int]
        VALUE_FIELD_NUMBER: _ClassVar[int]
        key: str
        value: Reply
        def __init__(self, key: _Optional[str] = ..., value: _Optional[_Union[Reply, _Mapping]] = ...) -> None: ...
    ID_FIELD_NUMBER: _ClassVar[int]
    WHOLE_FIELD_NUMBER: _ClassVar[int]
    VECTOR_FIELD_NUMBER: _ClassVar[int]
    NUMBERS_FIELD_NUMBER: _ClassVar[int]
    VECTORS_FIELD_NUMBER: _ClassVar[int]
    DOCUMENT_FIELD_NUMBER: _ClassVar[int]
    REFUSAL_FIELD_NUMBER: _ClassVar[int]
    OVERFLOW_FIELD_NUMBER: _ClassVar[int]
    NEEDS_SETUP_FIELD_NUMBER: _ClassVar[int]
    MASKED_FIELD_NUMBER: _ClassVar[int]
    NEEDS_KEYS_FIELD_NUMBER: _ClassVar[int]
    BUNDLE_FIELD_NUMBER: _ClassVar[int]
    id: int
    whole: bool
    vector: Vector
    numbers: _containers.ScalarMap[str, float]
    vectors: _containers.MessageMap[str, Vector]
    document: str
    refusal: str
    overflow: bool
    needs_setup: bool
    masked: _containers.ScalarMap[str, bytes]
    needs_keys: bool
    bundle: _containers.MessageMap[str, Reply]
    def __init__(self, id: _Optional[int] = ..., whole: _Optional[bool] = ..., vector: _Optional[_Union[Vector, _Mapping]] = ..., numbers: _Optional[_Mapping[str, float]] = ..., vectors: _Optional[_Mapping[str, Vector]] = ..., document: _Optional[str] = ..., refusal: _Optional[str] = ..., overflow: _Optional[bool] = ..., needs_setup: _Optional[bool] = ..., masked: _Optional[_Mapping[str, bytes]] = ..., needs_keys: _Optional[bool] = ..., bundle: _Optional[_Mapping[str, Reply]] = ...) -> None: ...

class Beat(_message.Message):
    __slots__ = ("name", "link", "sent")
    NAME_FIELD_NUMBER: _ClassVar[int]
    LINK_FIELD_NUMBER: _ClassVar[int]
    SENT_FIELD_NUMBER: _ClassVar[int]
    name: str
    link: str
    sent: int
    def __init__(self, name: _Optional[str] = ..., link: _Optional[str] = ..., sent: _Optional[int] = ...) -> None: ...

class BeatReply(_message.Message):
    __slots__ = ("is_held",)
    IS_HELD_FIELD_NUMBER: _ClassVar[int]
    is_held: bool
    def __init__(self, is_held: _Optional[bool] = ...) -> None: ...

class StatusRequest(_message.Message):
    __slots__ = ()
    def __init__(self) -> None: ...

class StatusReply(_message.Message):
    __slots__ = ("document",)
    DOCUMENT_FIELD_NUMBER: _ClassVar[int]
    document: str
    def __init__(self, document: _Optional[str] = ...) -> None: ...

class Submission(_message.Message):
    __slots__ = ("kind", "job", "token", "server_file")
    KIND_FIELD_NUMBER: _ClassVar[int]
    JOB_FIELD_NUMBER: _ClassVar[int]
    TOKEN_FIELD_NUMBER: _ClassVar[int]
    SERVER_FILE_FIELD_NUMBER: _ClassVar[int]
    kind: str
    job: str
    token: str
    server_file: bytes
    def __init__(self, kind: _Optional[str] = ..., job: _Optional[str] = ..., token: _Optional[str] = ..., server_file: _Optional[bytes] = ...) -> None: ...

class JobQuery(_message.Message):
    __slots__ = ("id", "known")
    ID_FIELD_NUMBER: _ClassVar[int]
    KNOWN_FIELD_NUMBER: _ClassVar[int]
    id: str
    known: str
    def __init__(self, id: _Optional[str] = ..., known: _Optional[str] = ...) -> None: ...

class JobList(_message.Message):
    __slots__ = ("documents",)
    DOCUMENTS_FIELD_NUMBER: _ClassVar[int]
    documents: _containers.RepeatedScalarFieldContainer[str]
    def __init__(self, documents: _Optional[_Iterable[str]] = ...) -> None: ...

class Files(_message.Message):
    __slots__ = ("contents",)
    class ContentsEntry(_message.Message):
        __slots__ = ("key", "value")
        KEY_FIELD_NUMBER: _ClassVar[int]
        VALUE_FIELD_NUMBER: _ClassVar[int]
        key: str
        value: bytes
        def __init__(self, key: _Optional[str] = ..., value: _Optional[bytes] = ...) -> None: ...
    CONTENTS_FIELD_NUMBER: _ClassVar[int]
    contents: _containers.ScalarMap[str, bytes]
    def __init__(self, contents: _Optional[_Mapping[str, bytes]] = ...) -> None: ...
