"""The bytes on a link topic. docs/protocol.md has the layout."""

from collections import Counter
from struct import Struct
from zlib import crc32

from edgeopf._core.wire import MAX_BYTES, WireError
from edgeopf.transport.address import MAX_PAYLOAD_BYTES

VERSION = 3
HELLO, DATA, PROBE, ACK, MENDED = range(5)

# Version, kind, stamp, the sender's nonce, the receiver's nonce, sequence number, acknowledgement.
_HEADER = Struct("<BBHIIQQ")
_CHECKSUM = Struct("<I")
OVERHEAD = _HEADER.size + _CHECKSUM.size
_INTACT = 0x2144DF1C  # the CRC-32 of any bytes followed by their own CRC-32

# A link's frames carry one stream of records: kind, a line's row, length and that many bytes.
AGENT, HANDSHAKE, BEGIN, QUIT, DEGRADED, PATH, GREETING, SUBTREE, POSTERIOR, VERDICT = range(10)
PLAN, PLAN_QUIT, PLAN_PIECE = PLAN_KINDS = range(10, 13)
RECORD = Struct("<BII")
RECORD_COST = 128  # bytes that Python needs to keep a record, beside its payload

Record = tuple[int, int, bytes]
Header = tuple[int, int, int, int, int, int, int]
Drops = Counter[str]


def encode(
    kind: int, stamp: int, sender: int, receiver: int, number: int, ack: int, data: bytes = b""
) -> bytes:
    frame = _HEADER.pack(VERSION, kind, stamp, sender, receiver, number, ack) + data
    return frame + _CHECKSUM.pack(crc32(frame))


def decode(frame: bytes) -> tuple[Header, bytes]:
    """Return a frame's header and data, or raise WireError."""
    if len(frame) > MAX_PAYLOAD_BYTES:
        raise WireError("oversized", f"a frame of {len(frame)} bytes")
    if len(frame) < OVERHEAD or crc32(frame) != _INTACT:
        raise WireError("malformed", f"{len(frame)} bytes that are no frame")
    header: Header = _HEADER.unpack_from(frame)
    if header[0] != VERSION:
        raise WireError("version", f"a frame of version {header[0]}; this is version {VERSION}")
    if header[1] > MENDED or not header[3]:
        raise WireError("malformed", "a frame of no known kind, or from no session")
    return header, frame[_HEADER.size : -_CHECKSUM.size]


def take_records(stream: bytearray) -> list[Record]:
    """Remove and return the whole records at the stream's start, or raise WireError."""
    records = []
    while len(stream) >= RECORD.size:
        kind, row, length = RECORD.unpack_from(stream)
        if length > MAX_BYTES:
            raise WireError("oversized", f"a record of {length} bytes")
        end = RECORD.size + length
        if len(stream) < end:
            break
        records.append((kind, row, bytes(stream[RECORD.size : end])))
        del stream[:end]
    return records
