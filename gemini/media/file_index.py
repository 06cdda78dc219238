"""`FileIndex`: an index that takes files in and answers queries that are files or text."""

import os
import shutil
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any, Self

import numpy as np

from gemini.base_index import Where
from gemini.media.exclusions import Patterns, as_inclusions, as_patterns
from gemini.media.file_table import FileTable, Record
from gemini.media.ingest import Ingest
from gemini.media.inputs import absolute, choose_kind, gather, mark_included
from gemini.media.kinds.base import AnyIndex, id_path, path_id
from gemini.media.kinds.by_model.base import ModelKind
from gemini.media.options import Scope, in_scope
from gemini.media.results import Match, Section, Summary
from gemini.media.searcher import DEFAULT_K, FileSearcher, stored_id
from gemini.models import Model, ModelLike
from gemini.search.results import Explanation
from gemini.series.collection import open_any
from index_store.storage.database.place import Database, Place, resolved
from index_store.storage.location import PathLike


class FileIndex:
    """A collection of files of one kind, which records how it describes them.

    `build` makes one and `open` opens one. Search is exact over the descriptors.

    Parameters
    ----------
    index : gemini.Index
        The index that holds the descriptors.

    Attributes
    ----------
    index : gemini.Index
        The same index.
    summary : Summary
        What the latest `build` or `add` did.

    Examples
    --------
    >>> _ = Path("bread.txt").write_text("Knead the dough and bake it.")
    >>> _ = Path("sky.txt").write_text("The telescope shows a galaxy.")
    >>> with FileIndex.build(None, "bread.txt", "sky.txt") as notes:
    ...     notes.search("galaxy", k=1)[0].metadata["name"]
    'sky.txt'
    """

    def __init__(self, index: AnyIndex) -> None:
        self.index = index
        self.summary = Summary()
        self._file_table = FileTable(index)
        self._model: Model | None = None

    @classmethod
    def build(
        cls,
        path: Place | None,
        *inputs: PathLike,
        kind: str | None = None,
        metric: Any = None,
        model: ModelLike | None = None,
        exclude: Patterns | None = None,
        include: Patterns | None = None,
        progress: bool = False,
        **options: Any,
    ) -> Self:
        """Make a collection of files and folders.

        If it is interrupted, the files that were stored stay, and `add` does the rest.

        Parameters
        ----------
        path : path, Database or None
            The collection's folder, which must be absent or empty. `None` keeps it in memory.
        *inputs : path
            Files, and folders to search to any depth.
        kind : str, optional
            "pictures", "sound", "video", "documents", "words", "vectors" or "series". By default
            it is what most of the files are.
        metric : str or metric, optional
            In place of the kind's own. For documents, `gemini.metrics.BM25("german")` sets their
            language, and a metric of vectors compares whole files by TF-IDF.
        model : str, path or callable, optional
            Describes documents, a table's text column, pictures or video by their meaning. It is
            "wordllama", the name or folder of a sentence-transformers model, or a function from a
            list of strings or of Pillow images to an array with a row for each.
        exclude : str or sequence of str, optional
            Names, paths or wildcards to leave out, here and in every later `add`.
        include : str or sequence of str, optional
            Wildcards for more files to read, such as "*.py", here and in every later `add`. As
            documents, files of no known format are plain text.
        progress : bool, default False
            Whether to show progress bars on standard error.
        **options
            Those of `read_table`; `lsi` for documents; `text_column` for a table with a model;
            `window` and `normalize` for series.

        Returns
        -------
        FileIndex
            The open collection.

        Raises
        ------
        UnreadableFileError
            If a file that was named itself cannot be read. One in a folder is skipped.
        ValueError
            If no file can be read, an option does not apply, or the model cannot be loaded.

        Examples
        --------
        >>> _ = Path("towns.csv").write_text("town,x,y\\nAyr,0,0\\nEly,3,4\\n")
        >>> FileIndex.build(None, "towns.csv", id_column="town").index.ids().tolist()
        ['Ayr', 'Ely']
        """
        patterns = as_patterns(exclude)
        inclusions = as_inclusions(include)
        found = gather(inputs, patterns)
        mark_included(found, inclusions)
        options = {name: value for name, value in options.items() if value is not None}
        options |= {} if model is None else {"model": Model(model)}
        chosen = choose_kind(found, kind, metric, options)
        of_call = in_scope(chosen.options, options, Scope.CALL)
        settings = {name: value for name, value in options.items() if name not in of_call}
        settings |= {"exclude": patterns, "include": inclusions}
        record = Record(chosen, len(chosen.versions), settings)
        describer = record.kind(options)
        if not (paths := found.of_kind(describer)):
            raise ValueError(f"found no {describer.name} in {', '.join(map(str, inputs))}")
        record.settings.update(describer.first_settings())
        path = None if path is None else resolved(path)
        had_folder = not isinstance(path, Database | None) and absolute(path).exists()
        files = cls(describer.new_index(metric or describer.default_metric(paths), path))
        files._model = options.get("model")
        try:
            files._file_table.write(record)
            files.summary = Ingest(files.index, files._file_table, of_call, progress).run(found)
            if not files.summary.added:
                cause = f"none of the {len(paths):,} files could be read as {describer.name}"
                raise ValueError(cause)
        except Exception:
            # Once something is stored the collection stays, so that `add` can carry on.
            is_empty, folder = not len(files.index), files.index.path
            files.close()
            if is_empty and isinstance(folder, Database):
                folder.drop()
            elif is_empty and isinstance(folder, Path):
                _clear(folder, had_folder)
            raise
        return files

    @classmethod
    def open(cls, path: Place, read_only: bool = False, model: ModelLike | None = None) -> Self:
        """Open a collection. One that `Index` or `SeriesIndex` built can be searched too.

        Parameters
        ----------
        path : path or Database
            The collection's folder.
        read_only : bool, default False
            Whether to refuse writes.
        model : str, path or callable, optional
            The collection's model, if it is a function, has moved or must be downloaded. Otherwise
            the recorded one is loaded from this computer when it is first needed.

        Returns
        -------
        FileIndex

        Raises
        ------
        gemini.StoreError
            If the folder holds no collection, or a damaged one.
        ValueError
            If `model` is not the model that the collection was built with.

        Examples
        --------
        >>> _ = Path("bread.txt").write_text("Knead the dough and bake it.")
        >>> FileIndex.build("notes.gemini", "bread.txt").close()
        >>> with FileIndex.open("notes.gemini", read_only=True) as notes:
        ...     notes.info()["kind"]
        'documents'
        """
        files = cls(open_any(path, read_only))
        if model is not None:
            try:
                files._with_model({"model": model})
            except BaseException:
                files.close()
                raise
        return files

    def _with_model(self, options: dict[str, Any]) -> dict[str, Any]:
        """The options of one call, with the collection's model, which is loaded only once."""
        record, given = self._file_table.read(), options.get("model")
        options = {name: value for name, value in options.items() if name != "model"}
        if not record.registration.has_model:
            if given is not None and record.registration.name == "texts":
                raise ValueError("a program built this index, so only `Index.open` takes a model")
            if given is not None:
                raise ValueError(
                    "the collection was built without a model; build a new one with it"
                )
            return options
        if self._model is None or not (given is None or given is self._model.source):
            kind = record.kind({} if given is None else {"model": Model(given)})
            if isinstance(kind, ModelKind):
                if given is not None:
                    kind.verify_model()
                self._model = kind.model
        return options | {"model": self._model}

    def add(
        self,
        *inputs: PathLike,
        exclude: Patterns | None = None,
        include: Patterns | None = None,
        progress: bool = False,
        **options: Any,
    ) -> Summary:
        """Add new files, replace changed ones, follow moved ones and drop emptied ones.

        Parameters
        ----------
        *inputs : path
            Files, and folders to search to any depth.
        exclude : str or sequence of str, optional
            Names, paths or wildcards to leave out of this call, besides those given to `build`.
        include : str or sequence of str, optional
            Wildcards for more files to read in this call, besides those given to `build`.
        progress : bool, default False
            Whether to show progress bars on standard error.
        **options
            How to read these files, as for `build`, and `model` as for `open`.

        Returns
        -------
        Summary
            What became of the files.

        Raises
        ------
        UnreadableFileError
            If a file that was named itself cannot be read. One in a folder is skipped.
        ValueError
            If an option does not apply, or would change how files are described.

        Examples
        --------
        >>> _ = Path("bread.txt").write_text("Knead the dough and bake it.")
        >>> notes = FileIndex.build(None, "bread.txt")
        >>> print(notes.add(Path("bread.txt").replace("loaf.txt")))
        0 files added, 1 moved
        """
        record = self._file_table.read()
        for option in record.registration.options:
            if option.scope in (Scope.BUILD, Scope.FIXED) and option.name in options:
                was = record.settings.get(option.name)
                if options[option.name] != was and self._file_table.files():
                    raise ValueError(f"{option.flag} was {was!r} at build, and cannot change")
        ingest = Ingest(self.index, self._file_table, self._with_model(options), progress)
        found = gather(inputs, as_patterns(exclude), record.settings.get("exclude", ()))
        mark_included(found, as_inclusions(include), record.settings.get("include", ()))
        self.summary = ingest.run(found)
        return self.summary

    def remove(self, *targets: PathLike | int, missing: bool = False) -> int:
        """Take objects or files out of the collection. No file is deleted.

        Parameters
        ----------
        *targets : id or path
            Objects by their ids, files by their paths, or all files below a folder.
        missing : bool, default False
            Whether also to remove the files that no longer exist.

        Returns
        -------
        int
            How many ids and files were removed.

        Raises
        ------
        KeyError
            If a target is unknown. Nothing is removed.

        Examples
        --------
        >>> _ = Path("bread.txt").write_text("Knead the dough and bake it.")
        >>> FileIndex.build(None, "bread.txt").remove("bread.txt")
        1
        """
        with self.index.transaction():
            recorded = self._file_table.files()
            files = {file for file in recorded if missing and not id_path(file).exists()}
            ids = set()
            n_surplus = 0  # A message counts once, however many passages it has.
            for target in dict.fromkeys(targets):
                held, id_ = _files_at(target, recorded), stored_id(self.index, target)
                if id_ is not None and held != [id_]:
                    ids.add(id_)
                elif held:
                    files.update(held)
                elif passages := searcher_of(self).objects_of_message(str(target)):
                    ids.update(passages)
                    n_surplus += len(passages) - 1
                else:
                    raise KeyError(f"{str(target)!r} is no id, file or folder of the collection")
            if ids:
                self.index.remove(list(ids))
            self._file_table.forget(sorted(files), self._file_table.kind().shares_ids)
        return len(files) + len(ids) - n_surplus

    def search(
        self,
        *queries: PathLike | int,
        k: int | None = DEFAULT_K,
        radius: float | None = None,
        where: Where = None,
        html: PathLike | None = None,
        typed: bool = False,
        stored: bool = False,
        weights: Mapping[str, float] | None = None,
        **options: Any,
    ) -> list[Match]:
        """Find what is nearest to files, words or numbers.

        Parameters
        ----------
        *queries : path or str
            A file, a folder of files, or a string that names neither: words, or numbers such as
            "1.5,2". A `Path` is always a file or a folder.
        k : int, default 10
            How many matches each query gets.
        radius : float, optional
            In place of `k`, all matches within this distance. A `k` given too causes a warning.
        where : dict, optional
            A filter on metadata.
        html : path, optional
            Where to write a page that shows the results.
        typed : bool, default False
            Whether every query is text, even if a file has that name.
        stored : bool, default False
            Whether every query is the id of a match, to find more like it.
        weights : dict, optional
            For documents with a model, how much "words" and "meaning" count. Each is 1 unless it
            is given, and 0 leaves it out.
        **options
            How to read the queries' files, as for `add`; `exclusion` for series.

        Returns
        -------
        list of Match
            Nearest first, query after query.

        Raises
        ------
        UnreadableFileError
            If a query's file cannot be read.
        KeyError
            With `stored`, if an id is unknown.
        ValueError
            If a query is not of a form that this kind takes.

        Examples
        --------
        >>> _ = Path("towns.csv").write_text("town,x,y\\nAyr,0,0\\nEly,3,4\\n")
        >>> towns = FileIndex.build(None, "towns.csv", id_column="town")
        >>> [(match.id, match.distance) for match in towns.search("3,3", k=1)]
        [('Ely', 1.0)]
        >>> [(match.id, match.distance) for match in towns.search("Ayr", stored=True)]
        [('Ayr', 0.0), ('Ely', 5.0)]
        """
        searcher = searcher_of(self, **options)
        request = searcher.nearest_or_within(k, radius, where, weights)
        sections = searcher.search(queries, request, typed, stored, html)
        return [match for section in sections for match in section.matches]

    def explain(
        self,
        *queries: PathLike | int,
        k: int | None = DEFAULT_K,
        radius: float | None = None,
        where: Where = None,
        typed: bool = False,
        stored: bool = False,
        weights: Mapping[str, float] | None = None,
        **options: Any,
    ) -> Iterator[tuple[str, Explanation]]:
        """Search, and say what each stage did.

        Parameters
        ----------
        *queries, k, radius, where, typed, stored, weights, **options
            As for `search`.

        Yields
        ------
        label : str
            The query's path or text.
        explanation : gemini.Explanation
            For a query of several parts, such as a clip's windows, that of the first.

        Examples
        --------
        >>> _ = Path("points.csv").write_text("0,0\\n3,4\\n")
        >>> [label for label, _ in FileIndex.build(None, "points.csv").explain("3,3")]
        ['3,3']
        """
        searcher = searcher_of(self, **options)
        request = searcher.nearest_or_within(k, radius, where, weights)
        for query in searcher.read(queries, typed, stored):
            yield query.label, searcher.explain(query, request)

    def duplicates(
        self, radius: float | None = None, html: PathLike | None = None
    ) -> list[list[Match]]:
        """Find the groups of copies. No file is deleted.

        A link is never a copy of its file, and a file that has changed or gone since it was added
        is left out with a warning.

        Parameters
        ----------
        radius : float, optional
            The greatest distance that joins two members. The default suits the kind of file.
        html : path, optional
            Where to write a page that shows the groups.

        Returns
        -------
        list of list of Match
            The largest group first. A member's `query` is its group's first id, and its `distance`
            is to the nearest other member.

        Raises
        ------
        ValueError
            If the radius is negative, or the collection is of long series.

        Examples
        --------
        >>> _ = Path("bread.txt").write_text("Knead the dough and bake it.")
        >>> _ = Path("copy.txt").write_text("Knead the dough and bake it.")
        >>> (group,) = FileIndex.build(None, "bread.txt", "copy.txt").duplicates()
        >>> [member.metadata["name"] for member in group]
        ['bread.txt', 'copy.txt']
        """
        searcher = searcher_of(self)
        groups = searcher.duplicates(radius)
        if html is not None:
            searcher.write_page(html, [Section(None, group) for group in groups], "Duplicates")
        return groups

    def info(self) -> dict[str, Any]:
        """Say what the collection holds.

        Returns
        -------
        dict
            The "kind", the number of "files", any "model", and all of `Index.info`.

        Examples
        --------
        >>> _ = Path("points.csv").write_text("0,0\\n3,4\\n")
        >>> info = FileIndex.build(None, "points.csv").info()
        >>> info["kind"], info["files"], info["count"]
        ('vectors', 1, 2)
        """
        kind = self._file_table.kind()
        own = {"kind": kind.name, "files": len(self._file_table.files())}
        return own | kind.facts() | self.index.info()

    def close(self) -> None:
        """Release the collection's files, as the end of a `with` block does.

        Examples
        --------
        >>> _ = Path("points.csv").write_text("0,0\\n3,4\\n")
        >>> FileIndex.build("points.gemini", "points.csv").close()
        """
        self.index.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()


def searcher_of(files: FileIndex, **options: Any) -> FileSearcher:
    """The steps of `search` one by one, for the packages that build on a collection."""
    table = files._file_table
    return FileSearcher(files.index, table, table.kind(files._with_model(options)))


def _clear(folder: Path, keep_folder: bool) -> None:
    """Undo the creation of an empty collection."""
    shutil.rmtree(folder, ignore_errors=True)
    if keep_folder:
        folder.mkdir(exist_ok=True)


def _files_at(target: PathLike | int, recorded: list[str]) -> list[str]:
    """The recorded files that are, or are below, `target`."""
    if isinstance(target, int | np.integer) or target == "":
        return []
    name = path_id(absolute(target))
    below = name.rstrip(os.sep) + os.sep
    return [file for file in recorded if file == name or file.startswith(below)]
