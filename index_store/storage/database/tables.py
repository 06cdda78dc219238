"""The five tables that all the indexes of a database share. See docs/format.md."""

from sqlalchemy import (
    DDL,
    BigInteger,
    Boolean,
    Column,
    Index,
    Integer,
    LargeBinary,
    MetaData,
    Table,
    Text,
    event,
)

WHOLE = -1  # In the column `shard`: the index itself, and not one of its shards.

schema = MetaData()

# A writer locks its index's row, and each commit changes the row's token.
indexes = Table(
    "gemini_indexes",
    schema,
    Column("name", Text, primary_key=True),
    Column("shard", Integer, primary_key=True),
    Column("identity", Text, nullable=False, unique=True),
    Column("is_sharded", Boolean, nullable=False),
    Column("files", Text),
    Column("format", Integer, nullable=False),
    Column("token", Text, nullable=False),
)

records = Table(
    "gemini_records",
    schema,
    Column("identity", Text, primary_key=True),
    Column("kind", Text, primary_key=True),
    Column("name", Text, primary_key=True),
    Column("generation", BigInteger, nullable=False),
    Column("checksum", BigInteger, nullable=False),
    Column("content", LargeBinary, nullable=False),
    Index("gemini_records_by_generation", "identity", "generation"),
)

pieces = Table(
    "gemini_pieces",
    schema,
    Column("identity", Text, primary_key=True),
    Column("segment", Text, primary_key=True),
    Column("number", Integer, primary_key=True),
    Column("content", LargeBinary, nullable=False),
)

# Segments that were stored ahead of their commit. Whoever deletes the row decides their fate.
uploads = Table(
    "gemini_uploads",
    schema,
    Column("segment", Text, primary_key=True),
    Column("identity", Text, nullable=False),
    Column("files", Text),
    Column("home", Text),
    Column("expires", BigInteger, nullable=False),
)

claims = Table(
    "gemini_claims",
    schema,
    Column("identity", Text, primary_key=True),
    Column("holder", Text, nullable=False),
    Column("segments", Text, nullable=False),
    Column("expires", BigInteger, nullable=False),
)

for _table in records, pieces:
    # PostgreSQL would otherwise try to compress vectors, which takes longer than storing them.
    _plain = DDL("ALTER TABLE %(fullname)s ALTER content SET STORAGE EXTERNAL")  # type: ignore[no-untyped-call]
    event.listen(_table, "after_create", _plain.execute_if(dialect="postgresql"))
