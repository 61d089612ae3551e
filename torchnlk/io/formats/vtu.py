"""A .vtu file, rewritten in the plain form that meshio reads correctly."""

from base64 import b64encode
from itertools import pairwise
from xml.etree import ElementTree

import numpy as np

# meshio fails on a file without cells, and one vertex adds no volume.
_ONE_VERTEX = {"connectivity": "0", "offsets": "1", "types": "1"}


def plain_vtu(content: bytes) -> tuple[bytes, bool]:
    """Return the file with its data inline and no text, and whether it has polyhedra.

    meshio fails on those, so all cells are then passed off as polygons, which keeps their nodes.
    """
    start, _, appended = content.partition(b"<AppendedData")
    root = ElementTree.fromstring(start + b"</VTKFile>" * bool(appended))
    root.set("version", "1.0")  # later ones keep the order of a cell's corners
    if appended:
        _inline(root, appended)
    for parent in list(root.iter()):
        parent[:] = [child for child in parent if child.get("type") != "String"]
    [piece] = root.iter("Piece")
    if int(piece.attrib["NumberOfCells"]) == 0:
        piece.set("NumberOfCells", "1")
        piece[:] = [child for child in piece if child.tag not in ("Cells", "CellData")]
        cells = ElementTree.SubElement(piece, "Cells")
        for name, text in _ONE_VERTEX.items():
            ElementTree.SubElement(cells, "DataArray", type="Int64", Name=name).text = text
    arrays = {array.get("Name"): array for array in piece.iterfind("Cells/DataArray")}
    if polyhedra := bool(arrays.keys() & {"faces", "face_connectivity"}):
        arrays["types"].set("format", "ascii")
        arrays["types"].text = "7 " * int(piece.attrib["NumberOfCells"])
    return ElementTree.tostring(root), polyhedra


def _inline(root: ElementTree.Element, appended: bytes) -> None:
    """Move each array into its element. meshio confuses the offsets of raw ones, and swaps them."""
    tag, _, data = appended.partition(b"_")
    arrays = [(int(a.attrib["offset"]), a) for a in root.iter() if a.get("format") == "appended"]
    ends = dict(pairwise([*sorted({start for start, _ in arrays}), data.rindex(b"</Appended")]))
    word = np.dtype(root.get("header_type", "UInt32").lower())
    word = word.newbyteorder(">" if root.get("byte_order") == "BigEndian" else "<")
    for start, array in arrays:
        block = data[start : ends[start]]
        if b"raw" in tag:
            # Compressed data has a header of three words and one per chunk, encoded by itself.
            words = 3 + int(np.frombuffer(block, word, 1)[0]) if root.get("compressor") else 0
            cut = words * word.itemsize
            block = b64encode(block[:cut]) + b64encode(block[cut:])
        array.text = block.decode()
        array.set("format", "binary")
