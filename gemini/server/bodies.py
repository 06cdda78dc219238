"""What the routes take and give. These types both check requests and make the OpenAPI description.

Vectors and filters are typed `Any`, since the library checks them faster and names the bad row.
A class whose name the library also uses ends in "Body", which the description leaves out.
"""

from typing import Annotated, Any

from msgspec import UNSET, Meta, Struct, UnsetType

from gemini.server import limits

_OBJECTS_SCHEMA = {"type": ["array", "string", "object"]}

Id = int | str
Ids = Annotated[Id | list[Id], Meta(description="One id or a list of them.")]
Record = dict[str, Any]
Objects = Annotated[
    Any,
    Meta(
        description="A vector, a string, a set as a list, or a sparse vector as "
        '{"indices", "values", "width"}. A list of them is a batch.',
        extra_json_schema=_OBJECTS_SCHEMA,
    ),
]
K = Annotated[int, Meta(ge=1, le=limits.K, description="The most hits for each query.")]
Offset = Annotated[int, Meta(ge=0, le=limits.HITS, description="How many hits to skip.")]
Radius = Annotated[float, Meta(description="The greatest distance of a hit, inclusive.")]
Where = Annotated[Record, Meta(description='A filter, such as {"year": {"$gte": 2020}}.')]


class Body(Struct, forbid_unknown_fields=True):
    """A request, in which a misspelt argument is an error."""


class SparseBody(Body):
    """A sparse vector."""

    indices: list[Annotated[int, Meta(ge=0)]]
    values: list[float]
    width: Annotated[int, Meta(ge=1)]


class Extent(Body):
    """Which hits are wanted. With `k` null, all within `radius`."""

    k: K | None = 10
    radius: Radius | None = None
    where: Where | None = None
    among: list[Id] | None = None
    offset: Offset = 0
    group_by: str | None = None
    objects: bool = False


class QueryBody(Extent, kw_only=True):
    """The arguments of `Index.query`."""

    query: Objects


class Like(Extent, kw_only=True):
    """A query by the id of a hit. For a long series, `at` is the hit's offset."""

    id: Id
    at: Annotated[int, Meta(ge=0)] = 0


class Explain(Body):
    """The arguments of `Index.explain`."""

    query: Objects
    k: K = 10
    radius: Radius | None = None
    where: Where | None = None
    among: list[Id] | None = None


class Duplicates(Body):
    """The arguments of `FileIndex.duplicates`."""

    radius: Radius | None = None


class Add(Body):
    """The arguments of `Index.add`."""

    objects: Objects
    ids: Ids | None = None
    metadata: Record | list[Record | None] | None = None


class Upsert(Body):
    """The arguments of `Index.upsert`."""

    objects: Objects
    ids: Ids
    metadata: Record | list[Record | None] | None = None


class Update(Body):
    """The arguments of `Index.update`."""

    ids: Ids
    metadata: Record | list[Record | None] | None = None
    drop: str | list[str] = []


class Remove(Body):
    """The arguments of `Index.remove`."""

    ids: Ids | None = None
    where: Where | None = None
    missing_ok: bool = False


class HitBody(Struct, gc=False):
    """One thing found. `offset` is in seconds or, in a series, in points."""

    id: Id
    distance: float
    metadata: Record
    object: Any = UNSET
    offset: float | UnsetType = UNSET
    query: str | UnsetType = UNSET


class Hits(Struct):
    """The hits of a query, nearest first, or a list of them for each query of a batch."""

    hits: list[HitBody | list[HitBody]]


class GroupsBody(Struct):
    """Groups of copies, the largest first."""

    groups: list[list[HitBody]]


class StageBody(Struct):
    """How many objects a step of the search looked at, and how many it could not rule out."""

    name: str
    examined: int
    left: int
    seconds: float


class Funnel(Struct):
    """The fields of `gemini.Explanation`, less the answer."""

    total: int
    refined: int
    stages: list[StageBody]
    seconds: float
    exact: bool
    path: str


class Added(Struct):
    """The ids of the objects."""

    ids: list[Id]


class Count(Struct):
    """How many objects were changed."""

    count: int


class Health(Struct):
    """The collection can be read."""

    status: str = "ok"


class Error(Struct):
    """Why a request was refused. Nothing was changed."""

    error: str
