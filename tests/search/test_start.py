"""New processes whose kernel cache is empty, or lacks something."""

import os
import re
import shutil
import zipfile

import pytest

import gemini
from gemini import Index
from gemini.search import readiness
from index_store.native import cache_folders
from tests.support.python import ROOT, run_python
from tests.support.vectors import decaying

ROWS = decaying(3000, 48)
posix = pytest.mark.skipif(not hasattr(os, "fork"), reason="needs fork")

# Here the stored index counts as large, and only the kernel that sorts k hits is not cached.
OPENED = """
import os, signal, sys, time, warnings
import gemini
from gemini.search import readiness
from gemini.search.compiler_process import compiler_process

warnings.simplefilter("error", ResourceWarning)
warnings.filterwarnings("ignore", ".*fork")
readiness.SMALL_SECONDS = 0
index = gemini.Index.open(os.environ["INDEX"], read_only=True)
query = index.get(7) + 1

def until_compiled():
    first = index.explain(query)
    while (last := index.explain(query)).path != "compiled":
        time.sleep(0.05)
    assert [each.tobytes() for each in last.neighbors] == [x.tobytes() for x in first.neighbors]
    return first.path
"""


@pytest.fixture
def cold(tmp_path):
    return {"NUMBA_CACHE_DIR": tmp_path / "cache", "GEMINI_SEARCH_KERNELS": "auto"}


@pytest.fixture
def nearly_warm(cold, tmp_path):
    gemini.warmup("cosine")
    Index.build(ROWS, "cosine", path=tmp_path / "index").close()
    for folder in cache_folders.folders().read:
        left_out = shutil.ignore_patterns("sort_best-*", "lock", "*.tmp")
        copy = tmp_path / "cache" / "gemini-search"
        shutil.copytree(folder, copy, ignore=left_out, dirs_exist_ok=True)
    return cold | {"INDEX": tmp_path / "index"}


def test_small_work_compiles_nothing(cold, tmp_path):
    example = re.findall(r"```python\n(.*?)```", (ROOT / "README.md").read_text("utf-8"), re.S)[0]
    script = f"""import os, sys; os.chdir({str(tmp_path)!r})\n{example}
for metric in "cosine", "inner_product":
    with gemini.Index.build(vectors[:500], metric, path=metric) as index:
        index.upsert(vectors[500:900], range(300, 700), [{{"n": n % 3}} for n in range(400)])
        index.remove([5])
        index.compact()
    with gemini.Index.open(metric) as index:
        index.query(vectors[:200], where={{"n": 1}}, group_by="n")
        index.pairs(0.01, among=[1, 2]), next(index.nearest(vectors[0]))
        assert index.explain(vectors[0]).path == "numpy"
print([name for name in ("numba", "scipy.linalg", "scipy.sparse") if name in sys.modules])
"""
    assert run_python(script, **cold).splitlines()[-1] == "[]"


def test_a_stored_index_answers_at_once_and_gets_its_kernels_from_another_process(nearly_warm):
    script = OPENED + "print(until_compiled(), 'numba' in sys.modules)"
    assert run_python(script, **nearly_warm).split() == ["numpy", "False"]
    assert run_python(script, **nearly_warm).split() == ["compiled", "False"]


@posix
@pytest.mark.parametrize("ending", ["pass", "os._exit(0)"])
def test_the_compiling_process_ends_with_its_parent(ending, nearly_warm, tmp_path):
    psutil, fcntl = pytest.importorskip("psutil"), pytest.importorskip("fcntl")
    with (tmp_path / "cache" / "gemini-search" / "lock").open("w") as lock:
        fcntl.flock(lock, fcntl.LOCK_EX)  # So it cannot end by finishing.
        script = f"index.search(query); print(compiler_process._process.pid, flush=True); {ending}"
        pid = int(run_python(OPENED + script, **nearly_warm))
        for _ in range(600):
            try:
                if psutil.Process(pid).status() == psutil.STATUS_ZOMBIE:
                    return
                psutil.Process(pid).wait(0.1)
            except psutil.NoSuchProcess:
                return
            except psutil.TimeoutExpired:
                continue
    pytest.fail("it is still running")


@posix
def test_the_compiling_process_leaves_no_zombie(nearly_warm):
    pytest.importorskip("psutil")
    script = """
import psutil
from gemini.search.collect.buffers import sort_best
from index_store.native.signatures import vector_of
floats, integers = vector_of("f8", True), vector_of("i8", True)
compiler_process.request("no workload", (sort_best.py_func, (int, floats, integers, integers)))
pid = compiler_process._process.pid
signal.alarm(200)
while psutil.pid_exists(pid):
    time.sleep(0.05)
print(index.explain(query).path)
"""
    assert run_python(OPENED + script, **nearly_warm).strip() == "compiled"


@posix
def test_with_no_room_for_kernels_the_caller_compiles_them_once(nearly_warm):
    script = """
import logging, resource
logging.basicConfig(level=logging.INFO, stream=sys.stdout, format="%(message)s")
resource.setrlimit(resource.RLIMIT_FSIZE, (100, 100))
readiness.COMPILING_SECONDS = 0.003
with warnings.catch_warnings(record=True) as warned:
    warnings.simplefilter("always")
    until_compiled()
print(*(each.message for each in warned), sep="\\n")
"""
    printed = run_python(OPENED + script, PYTHONDONTWRITEBYTECODE=1, **nearly_warm)
    logged, warned = printed.splitlines()
    assert logged.startswith("compiling for this processor")
    assert "kernels cannot be cached" in warned


def test_python_without_docstrings_uses_the_same_cache(nearly_warm):
    script = OPENED + "print(index.explain(query, radius=0.1).path)"
    assert run_python(script, PYTHONOPTIMIZE=2, **nearly_warm).strip() == "compiled"


@posix
def test_forked_workers_all_reach_full_speed(nearly_warm, tmp_path):
    script = """
index.search(query)
children = []
for _ in range(2):
    if not (child := os.fork()):
        until_compiled()
        sys.exit()
    children.append(child)
until_compiled()
print([os.waitpid(child, 0)[1] for child in children])
"""
    assert run_python(OPENED + script, **nearly_warm).strip() == "[0, 0]"
    assert len(list(tmp_path.glob("cache/*/sort_best-*"))) == 1


def test_with_no_writable_folder_a_temporary_one_serves_and_goes(nearly_warm, tmp_path):
    script = """
from index_store.native import cache_folders
cache_folders.use(cache_folders.find()._replace(written=None))
print(until_compiled(), "numba" in sys.modules)
"""
    (temporary := tmp_path / "temporary").mkdir()
    assert run_python(OPENED + script, TMPDIR=temporary, **nearly_warm).split() == [
        "numpy",
        "False",
    ]
    assert [*temporary.iterdir(), *tmp_path.glob("cache/*/sort_best-*")] == []


def test_with_no_interpreter_to_start_the_caller_compiles_in_the_end(nearly_warm):
    script = """
sys.executable, readiness.COMPILING_SECONDS = "/nowhere/python", 0.003
print(until_compiled(), "numba" in sys.modules)
"""
    assert run_python(OPENED + script, **nearly_warm).split() == ["numpy", "True"]


@posix
def test_a_fork_while_another_thread_compiles(nearly_warm):
    script = """
import threading
from numba.core import event

class Started(event.Listener):
    on_start, on_end = lambda *_: has_begun.set(), lambda *_: None

has_begun, readiness.mode = threading.Event(), "wait"
event.register("numba:compile", Started())
threading.Thread(target=index.search, args=(query,)).start()
has_begun.wait()
if not (child := os.fork()):
    signal.alarm(200)
    index.search(query)
    os._exit(0)
print(os.waitpid(child, 0)[1])
"""
    assert run_python(OPENED + script, **nearly_warm).strip() == "0"


def test_an_import_from_a_zip_uses_the_same_cache(nearly_warm, tmp_path):
    with zipfile.ZipFile(tmp_path / "app.zip", "w") as archive:
        for file in (*ROOT.glob("gemini/**/*.py"), *ROOT.glob("index_store/**/*.py")):
            archive.write(file, file.relative_to(ROOT))
    script = "print('.zip' in gemini.__file__, index.explain(query, radius=0.1).path)"
    printed = run_python(OPENED + script, PYTHONPATH=tmp_path / "app.zip", **nearly_warm)
    assert printed.split() == ["True", "compiled"]


def test_after_warmup_no_query_takes_the_numpy_path(nearly_warm):
    script = (
        "print(index.explain(query).path); gemini.warmup('cos'); print(index.explain(query).path)"
    )
    assert run_python(OPENED + script, **nearly_warm).split() == ["numpy", "compiled"]


def test_warmup_defaults_to_the_metrics_in_use_and_checks_its_names(monkeypatch):
    monkeypatch.setattr(readiness, "in_use", {})
    monkeypatch.setattr(readiness, "awaited", set())
    Index("cos")
    gemini.warmup()
    assert readiness.awaited == {"cosine"}
    with pytest.raises(ValueError, match="cannot warm up 'cosin'; choose from euclidean"):
        gemini.warmup("euclidean", "cosin")
    with pytest.raises(TypeError, match="name of a metric"):
        gemini.warmup(["cosine"])
    assert readiness.awaited == {"cosine"}


def test_a_large_build_has_its_search_compiled_meanwhile(nearly_warm, tmp_path):
    for file in tmp_path.glob("cache/*/_split-*"):
        file.unlink()
    script = """
index = gemini.Index.build(index.get(range(3000)), "cosine")
while compiler_process.is_working_on("cosine"):
    time.sleep(0.05)
print(index.explain(query).path, "numba" in sys.modules)
"""
    assert run_python(OPENED + script, **nearly_warm).split() == ["compiled", "False"]
    assert len(list(tmp_path.glob("cache/*/_split-*"))) == 1
