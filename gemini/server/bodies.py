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
        '{"indices", "values", "width"}. With fields, an object that has '
        "one for each field. A list of them is a batch.",
        extra_json_schema=_OBJECTS_SCHEMA,
    ),
]
K = Annotated[int, Meta(ge=1, le=limits.K, description="The most hits for each query.")]
Offset = Annotated[int, Meta(ge=0, le=limits.HITS, description="How many hits to skip.")]
Radius = Annotated[float, Meta(description="The greatest distance of a hit, inclusive.")]
Where = Annotated[Record, Meta(description='A filter, such as {"year": {"$gte": 2020}}.')]
Weights = Annotated[dict[str, float], Meta(description="The weight of each field; 1 if left out.")]
AsStrings = Annotated[
    bool, Meta(description="Give integer ids as strings, which JavaScript needs.")
]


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
    weights: Weights | None = None


class HitsAsked(Extent):
    """An extent, and the form of the hits' ids."""

    ids_as_strings: AsStrings = False


class QueryBody(HitsAsked):
    """A `query`, or in `like` the id of a stored object, which is then no hit."""

    query: Objects = UNSET
    like: Ids | None = None


class Like(HitsAsked, kw_only=True):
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
    weights: Weights | None = None


class Get(Body):
    """The ids of the objects to read."""

    ids: Ids
    objects: bool = False
    ids_as_strings: AsStrings = False


class Listing(Body):
    """A page of objects, in order of insertion or by a key of their metadata."""

    where: Where | None = None
    offset: Annotated[int, Meta(ge=0, le=2**62)] = 0
    limit: Annotated[int, Meta(ge=0, le=limits.HITS)] = 100
    order_by: str | None = None
    descending: bool = False
    objects: bool = False
    ids_as_strings: AsStrings = False


class Counting(Body):
    """Which objects to count."""

    where: Where | None = None


class Faceting(Body):
    """The key of the metadata whose values to count."""

    key: str
    where: Where | None = None
    limit: Annotated[int, Meta(ge=0, le=limits.HITS)] | None = None


class Duplicates(Body):
    """The arguments of `FileIndex.duplicates`."""

    radius: Radius | None = None
    ids_as_strings: AsStrings = False


class Add(Body):
    """The arguments of `Index.add`."""

    objects: Objects
    ids: Ids | None = None
    metadata: Record | list[Record | None] | None = None
    ids_as_strings: AsStrings = False


class Upsert(Body):
    """The arguments of `Index.upsert`."""

    objects: Objects
    ids: Ids
    metadata: Record | list[Record | None] | None = None
    ids_as_strings: AsStrings = False


class Update(Body):
    """The arguments of `Index.update`."""

    ids: Ids | None = None
    metadata: Record | list[Record | None] | None = None
    drop: str | list[str] = []
    where: Where | None = None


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
    distances: dict[str, float] | UnsetType = UNSET


class Item(Struct, gc=False):
    """One stored object."""

    id: Id
    metadata: Record
    object: Any = UNSET


class Items(Struct):
    """Stored objects."""

    items: list[Item]


class CountedItems(Items):
    """A page of stored objects, and how many pass the filter."""

    count: int


class Facet(Struct):
    """A value, and how many objects have it."""

    value: Any
    count: int


class Facets(Struct):
    """The values under a key, the commonest first."""

    facets: list[Facet]


class Named(Struct):
    """A collection, and how many objects it holds."""

    name: str
    count: int


class Collections(Struct):
    """The collections of a server that has several."""

    collections: list[Named]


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
    """How many objects were changed, or pass the filter."""

    count: int


class Health(Struct):
    """The collection can be read."""

    status: str = "ok"


class Error(Struct):
    """Why a request was refused. Nothing was changed."""

    error: str
