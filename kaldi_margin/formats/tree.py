"""Kaldi's `tree` files, binary and text. Trees can be deep, so nothing here recurses."""

from kaldi_margin._util.files import write_bytes
from kaldi_margin._util.types import PathLike
from kaldi_margin.formats.stream import Stream, Writer, open_stream
from kaldi_margin.search.tree import PDF_CLASS, Node, Split, Table, Tree

MAX_CONTEXT = 9
MAX_DEPTH = 10_000


def read_tree(path: PathLike) -> Tree:
    with open_stream(path) as stream:
        return parse_tree(stream)


def parse_tree(stream: Stream) -> Tree:
    stream.begin_object()
    stream.expect("ContextDependency")
    width, centre = stream.integer(), stream.integer()
    if not 0 <= centre < width <= MAX_CONTEXT:
        raise stream.error(f"a context of {width} phones centred on {centre} is not supported")
    stream.expect("ToPdf")
    top: list[Node] = []
    unfinished = [(top, 1, "EndContextDependency")]  # children, how many are due, closing token
    while unfinished:
        siblings, due, closer = unfinished[-1]
        if len(siblings) == due:
            stream.expect(closer)
            unfinished.pop()
            continue
        kind = stream.expect("CE", "TE", "SE", "NULL")
        if kind in ("CE", "NULL"):
            siblings.append(stream.count() if kind == "CE" else None)
            continue
        if not PDF_CLASS <= (key := stream.integer()) < width:
            raise stream.error(f"a question about position {key} of {width}")
        if len(unfinished) > MAX_DEPTH:
            raise stream.error(f"the tree is deeper than {MAX_DEPTH}")
        children: list[Node] = []
        if kind == "TE":
            siblings.append(Table(key, children))
            unfinished.append((children, stream.count(), ")"))
        else:
            siblings.append(Split(key, frozenset(stream.integers().tolist()), children))
            unfinished.append((children, 2, "}"))
        stream.expect("(" if kind == "TE" else "{")
    return Tree(width, centre, top[0])


def write_tree(path: PathLike, tree: Tree, *, binary: bool = True) -> None:
    out = Writer(binary)
    out.put("ContextDependency", tree.width, tree.centre, "ToPdf")
    pending: list[Node | str] = ["EndContextDependency", tree.root]
    while pending:
        node = pending.pop()
        if isinstance(node, Table):
            out.put("TE", node.key)
            out.unsigned(len(node.children))
            pending += [")", *reversed(node.children), "("]
        elif isinstance(node, Split):
            out.put("SE", node.key)
            out.integers(sorted(node.values))
            pending += ["}", *reversed(node.children), "{"]
        elif isinstance(node, int):
            out.put("CE", node)
        else:
            out.put(node or "NULL")
    write_bytes(path, out.result())
