"""Write one small mesh in every format, in a spelling that a random generator picks."""

import base64
import lzma
import struct
import zlib
from typing import NamedTuple

import lz4.block
import numpy as np
from helpers import grid_triangles

from dolfinx_riesz._runtime.hdf5 import import_h5py


class Sample(NamedTuple):
    points: np.ndarray
    cells: list[list[int]]
    tags: list[int]


def sample(rng):
    """A bent sheet in map coordinates that single precision cannot hold, numbered at random."""
    n = rng.randint(1, 3)
    flat, triangles = grid_triangles(n)
    noise = np.array([[rng.uniform(-0.05, 0.05) for _ in range(3)] for _ in flat])
    points = np.c_[n * flat, np.zeros(len(flat))] + noise + [5e5, 5.4e6, -20]
    number = np.array(rng.sample(range(len(points)), len(points)))
    cells = []
    for (a, b, c), (_, _, d) in zip(*np.split(number[triangles], 2), strict=True):
        cells += [[a, b, c, d]] if rng.random() < 0.4 else [[a, b, c], [a, c, d]]
    cells = [list(map(int, cell)) for cell in cells]
    return Sample(points[np.argsort(number)], cells, [rng.choice([1, 2, 70]) for _ in cells])


def spell(rng, values, between=(" ", "  ", "\t")):
    def word(value):
        if not isinstance(value, float):
            return str(value)
        return rng.choice([repr(float(value)), f"{value:.17e}", f"{value:+.17E}"])

    return rng.choice(between).join(map(word, values))


def lines(rng, rows):
    return "".join(row + "\n" for row in rows).replace("\n", rng.choice(["\n", "\r\n"])).encode()


def obj(rng, mesh, path):
    rows = ["# made up", "mtllib a.mtl", "vt 0 0", "vn 0 0 1"]
    rows += [f"v {spell(rng, x)}{rng.choice(['', ' 1', ' 0.5 0.5 1'])}" for x in mesh.points]
    for cell, tag in zip(mesh.cells, mesh.tags, strict=True):
        first, more = rng.choice([1, -len(mesh.points)]), rng.choice(["", "/1", "//1", "/1/1"])
        corners = spell(rng, [f"{node + first}{more}" for node in cell], [" ", " \\\n"])
        rows += [f"g {tag}", "usemtl clay", f"f {corners}{rng.choice(['', ' # a'])}"]
    path.write_bytes(lines(rng, rows))


def stl(rng, mesh, path):
    rows = ["solid " + rng.choice(["", "a vertex or two"])]
    for cell in mesh.cells:
        rows += [rng.choice(["facet", " facet normal 0 0 1", "facet normal nan nan nan"])]
        rows += ["outer loop", *(f" vertex {spell(rng, x)}" for x in mesh.points[cell])]
        rows += ["endloop", "endfacet", *rng.choice([[], ["endsolid", "solid b"]])]
    path.write_bytes(rng.choice([bytes.upper, bytes.lower])(lines(rng, [*rows, "endsolid"])))


def ply(rng, mesh, path):
    order = rng.choice([None, "<", ">"])
    name = {None: "ascii", "<": "binary_little_endian", ">": "binary_big_endian"}[order]
    counter, code = rng.choice([("uchar", "B"), ("int32", "i"), ("ushort", "H")])
    vertex = [("uchar red", "B", [9] * len(mesh.points))]
    vertex += [(f"double {a}", "d", x) for a, x in zip("xyz", mesh.points.T, strict=True)]
    face = [
        (f"list {counter} int {rng.choice(['vertex_index', 'vertex_indices'])}", "i", mesh.cells),
        (f"list {counter} float texcoord", "f", [[0.5] * 2 * len(cell) for cell in mesh.cells]),
        ("uchar green", "B", [200] * len(mesh.cells)),
        ("short zone", "h", mesh.tags),
    ]
    elements = [("vertex", vertex), ("face", face), ("camera", [("float view_px", "f", [1.5])])]
    header, body = ["ply", f"format {name} 1.0", "comment TextureFile a.png"], b""
    for element, properties in rng.sample(elements, 3):
        rng.shuffle(properties)
        header += [f"element {element} {len(properties[0][2])}"]
        header += [f"property {text}" for text, _, _ in properties]
        for record in zip(*(column for _, _, column in properties), strict=True):
            layout, values = "", []
            for (_, kind, _), value in zip(properties, record, strict=True):
                listed = isinstance(value, list)
                layout += code + kind * len(value) if listed else kind
                values += [len(value), *value] if listed else [value]
            body += (
                struct.pack(order + layout, *values) if order else lines(rng, [spell(rng, values)])
            )
    path.write_bytes(lines(rng, [*header, "end_header"]) + body)


def _tables(mesh, width):
    """Rows of nodes counted from one, each followed by its tag."""
    pairs = zip(mesh.cells, mesh.tags, strict=True)
    return [[*(node + 1 for node in cell), tag] for cell, tag in pairs if len(cell) == width]


def medit(rng, mesh, path):
    sections = [("Vertices", [[*x, 0] for x in mesh.points]), ("Triangles", _tables(mesh, 3))]
    sections += [("Quadrilaterals", _tables(mesh, 4)), ("Normals", [[0.0, 0.0, 1.0]])]
    sections += [("RequiredVertices", [[1], [2]]), ("Ridges", [])]
    gap = rng.choice([" ", "\n", "\n\n"])
    rows = [f"MeshVersionFormatted{gap}{rng.randint(1, 2)}", "# Edges", f" Dimension{gap}3"]
    for keyword, table in rng.sample(sections, len(sections)):
        rows += [f"{keyword}{gap}{len(table)}", *(spell(rng, row) for row in table)]
    path.write_bytes(lines(rng, [*rows, "End"]))


def meshb(rng, mesh, path):
    order, version = rng.choice("<>"), rng.randint(2, 4)
    whole, place = "q" if version == 4 else "i", "q" if version > 2 else "i"
    data = struct.pack(order + "2i", 1, version)
    for code, layout, table in [
        (3, "", [()] * 3),
        (4, "3d" + whole, [[*x, 0] for x in mesh.points]),
        (13, whole, [[1]]),
        (6, 4 * whole, _tables(mesh, 3)),
        (7, 5 * whole, _tables(mesh, 4)),
    ]:
        body = struct.pack(order + (whole if layout else "i"), len(table))
        body += b"".join(struct.pack(order + layout, *row) for row in table)
        head = struct.Struct(f"{order}i{place}")
        data += head.pack(code, len(data) + head.size + len(body)) + body
    path.write_bytes(data + struct.pack(f"{order}i{place}", 54, 0))


def abaqus(rng, mesh, path):
    number = rng.sample(range(1, 10**6), len(mesh.points))
    case, commas = rng.choice([str.upper, str.lower, str]), [",", ", ", " ,\t"]
    rows = [case("*Heading"), "A job, 1", "** *Node", case("*Node")]
    rows += [spell(rng, [n, *x], commas) for n, x in zip(number, mesh.points, strict=True)]
    for i, (cell, tag) in enumerate(zip(mesh.cells, mesh.tags, strict=True), 1):
        kind = rng.choice(["S%d", "S%dR", "M3D%d"]) % len(cell)
        rows += [case(spell(rng, ["*Element", f"type = {kind}"], [", ", ",\n"]))]
        rows += [spell(rng, [i, *(number[node] for node in cell)], [*commas, ",\n"])]
        name = rng.choice([tag, f'"{tag}"'])
        members = rng.choice([f"\n{i},", f", generate\n{i}, {i}", f",\ngenerate\n{i}, {i}, 1"])
        rows += [case(f"*Elset, elset={name}{members}")]
    path.write_bytes(lines(rng, [*rows, "*Step", "*Node Output", "U", "*End Step"]))


def msh(rng, mesh, path):
    order, modern = rng.choice([None, "<", ">"]), rng.random() < 0.5
    number = rng.sample(range(1, 10**6), len(mesh.points))

    def put(layout, *values):
        return struct.pack(order + layout, *values) if order else lines(rng, [spell(rng, values)])

    cells = [[number[node] for node in cell] for cell in mesh.cells]
    rows = list(enumerate(zip(cells, mesh.tags, strict=True), 1))
    if modern:
        more = rng.choice([[], [0.5, 0.25]])  # parametric
        entities = put("4Q", 0, 0, len(rows), 0)
        entities += b"".join(put("i6dQiQ", i, *[0.0] * 6, 1, tag, 0) for i, (_, tag) in rows)
        nodes = put("4Q3iQ", 1, len(number), 1, max(number), 2, 1, len(more) // 2, len(number))
        nodes += put(f"{len(number)}Q", *number)
        nodes += b"".join(put(f"{3 + len(more)}d", *x, *more) for x in mesh.points)
        elements = put("4Q", len(rows), len(rows), 1, len(rows))
        for i, (cell, _) in rows:
            elements += put(f"3i{2 + len(cell)}Q", 2, i, len(cell) - 1, 1, i, *cell)
    else:
        entities, nodes, elements = b"", b"%d\n" % len(number), b"%d\n" % len(rows)
        nodes += b"".join(put("i3d", n, *x) for n, x in zip(number, mesh.points, strict=True))
        for i, (cell, tag) in rows:
            tags = [tag, 5, 1, 3][: rng.randint(1, 4)]
            head = [len(cell) - 1, 1, len(tags), i] if order else [i, len(cell) - 1, len(tags)]
            elements += put(f"{len(head + tags + cell)}i", *head, *tags, *cell)
    head = b"%s %d 8\n" % (b"4.1" if modern else b"2.2", bool(order)) + put("i", 1) * bool(order)
    sections = {b"MeshFormat": head, b"Comments": b"$Nodes\n", b"Entities": entities}
    sections |= {b"Nodes": nodes, b"Elements": elements}
    path.write_bytes(b"".join(b"$%s\n%s\n$End%s\n" % (n, v, n) for n, v in sections.items() if v))


def _vtk_arrays(rng, mesh):
    codes = [rng.choice([7, {3: 5, 4: 9}[len(cell)]]) for cell in mesh.cells]
    return np.concatenate(mesh.cells), np.cumsum(list(map(len, mesh.cells))), np.array(codes)


def vtk(rng, mesh, path):
    binary, modern, polydata = (rng.random() < 0.5 for _ in range(3))

    def put(heading, kind, values):
        data = np.ravel(values).astype(">" + kind)
        body = data.tobytes() if binary else spell(rng, data.tolist(), " \n").encode()
        return b"%s\n%s\n" % (heading.encode(), body)

    nodes, ends, codes = _vtk_arrays(rng, mesh)
    count, keyword = len(codes), "POLYGONS" if polydata else "CELLS"
    data = b"# vtk DataFile Version 4.2\n%s\n" % rng.choice([b"", b"ASCII art"])
    data += b"BINARY\n" if binary else b"ASCII\n"
    data += b"DATASET POLYDATA\n" if polydata else b"DATASET UNSTRUCTURED_GRID\n"
    data += put(f"POINTS {len(mesh.points)} double", "f8", mesh.points)
    data += rng.choice([b"", b"METADATA\nCOMPONENT_NAMES\neast\n\nup\nINFORMATION 0\n\n"])
    if modern:
        data += put(f"{keyword} {count + 1} {len(nodes)}\nOFFSETS vtktypeint64", "i8", [0, *ends])
        data += put("CONNECTIVITY vtktypeint32", "i4", nodes)
    else:
        listed = [value for cell in mesh.cells for value in (len(cell), *cell)]
        data += put(f"{keyword} {count} {len(listed)}", "i4", listed)
    data += b"" if polydata else put(f"CELL_TYPES {count}", "i4", codes)
    data += put(f"POINT_DATA {len(mesh.points)}\nVECTORS u float", "f4", mesh.points)
    headings = ["SCALARS zone int\nLOOKUP_TABLE default", f"FIELD f 1\nzone 1 {count} int"]
    path.write_bytes(data + put(f"CELL_DATA {count}\n{rng.choice(headings)}", "i4", mesh.tags))


def vtu(rng, mesh, path):
    order, bits = rng.choice("<>"), rng.choice([32, 64])
    packers = {"ZLib": zlib.compress, "LZMA": lambda data: lzma.compress(data, preset=0)}
    packers["LZ4"] = lambda data: lz4.block.compress(data, store_size=False)
    packer, encoding = rng.choice([None, *packers]), rng.choice(["raw", "base64"])
    appended = b""

    def array(name, kind, values, more=""):
        nonlocal appended
        storage, text = rng.choice(["ascii", "binary", "appended"]), ""
        body = np.ravel(values).astype(np.dtype(kind.lower()).newbyteorder(order)).tobytes()
        sizes = [len(body)]
        if packer:
            blocks = [packers[packer](body[i : i + 64]) for i in range(0, len(body), 64)]
            sizes, body = [len(blocks), 64, len(body) % 64, *map(len, blocks)], b"".join(blocks)
        head = np.array(sizes, f"{order}u{bits // 8}").tobytes()
        coded = b"".join(map(base64.b64encode, rng.choice([[head, body], [head + body]])))
        if storage == "appended":
            more += f' offset="{len(appended)}"'
            appended += head + body if encoding == "raw" else coded
        else:
            text = coded.decode() if storage == "binary" else spell(rng, np.ravel(values).tolist())
        start = f'<DataArray type="{kind}" Name="{name}" format="{storage}"{more}>'
        return f"{start}\n{text}\n</DataArray>"

    nodes, ends, codes = _vtk_arrays(rng, mesh)
    whole = rng.choice(["Int32", "Int64", "UInt16"])
    compressor = f' compressor="vtk{packer}DataCompressor"' if packer else ""
    xml = f"""<?xml version="1.0"?>
<VTKFile type="UnstructuredGrid" version="{rng.choice(["0.1", "2.2"])}" header_type="UInt{bits}"
 byte_order="{"Little" if order == "<" else "Big"}Endian"{compressor}><UnstructuredGrid>
<Piece NumberOfPoints="{len(mesh.points)}" NumberOfCells="{len(codes)}">
<CellData><Array type="String" Name="note" format="ascii">104 105 0</Array>
{array("zone", whole, mesh.tags)}</CellData>
<Points>{array("Points", "Float64", mesh.points, ' NumberOfComponents="3"')}</Points>
<Cells>{array("types", "UInt8", codes)}{array("connectivity", whole, nodes)}
{array("offsets", whole, ends)}</Cells></Piece></UnstructuredGrid>
<AppendedData encoding="{encoding}">\n _"""
    path.write_bytes(xml.encode() + appended + b"\n</AppendedData></VTKFile>")


def xdmf(rng, mesh, path):
    heavy, shared = {}, []

    def item(values):
        values = np.asarray(values)
        name, shape = f"a{len(heavy)}", spell(rng, values.shape, " ")
        heavy[name], heavy[name + "_steps"] = values, np.stack([0 * values, values])
        kind = rng.choice(["DataType", "NumberType"])
        kind += '="Int"' if values.dtype == int else '="Float"'
        ranges = [f"1{' 0' * values.ndim}", f"1{' 1' * values.ndim}", f"1 {shape}", f"2 {shape}"]
        path.with_name(name).write_bytes(b"skip" + values.byteswap().tobytes())
        steps = f'<DataItem Dimensions="2 {shape}" Format="HDF">a.h5:{name}_steps</DataItem>'
        body = rng.choice(
            [
                f'Format="XML">{spell(rng, values.ravel().tolist())}',
                f'Format="HDF">\n a.h5:/{name}\n',
                f'Format="HDF">a.h5:{name}_steps|{":".join(ranges)}',
                f'Format="Binary" Precision="8" Endian="Big" Seek="4">{name}',
                f'ItemType="HyperSlab"><DataItem>{" ".join(ranges[:3])}</DataItem>{steps}',
            ]
        )
        shared.append(f'<DataItem Name="{name}" Dimensions="{shape}" {kind} {body}</DataItem>')
        reference = f"<DataItem Reference='XML'>/Xdmf/Domain/DataItem[@Name='{name}']</DataItem>"
        return rng.choice([shared[-1], reference])

    listed = [v for c in mesh.cells for v in (*rng.choice([[len(c) + 1], [3, len(c)]]), *c)]
    geometry = f'<Geometry Type="XYZ" Origin="">{item(mesh.points)}</Geometry>'
    if rng.random() < 0.3:
        geometry = f'<Geometry GeometryType="X_Y_Z">{"".join(map(item, mesh.points.T))}</Geometry>'
    included = '<xi:include xpointer="xpointer(/Xdmf/Domain/Geometry)"/>'
    grid = f"""<Grid>{rng.choice([geometry, included])}
<Topology Type="{rng.choice(["Mixed", "MIXED"])}">{item(listed)}</Topology>
<Attribute Name="MaterialIDs" Center="Cell">{item(mesh.tags)}</Attribute></Grid>"""
    for kind in rng.choice([[], ["Temporal"], ["Spatial", "Temporal"]]):
        grid = f"""<Grid GridType="Collection" CollectionType="{kind}"><Geometry Type="None"/>
<Topology Type="NoTopology"/>{grid * (1 + (kind == "Temporal"))}</Grid>"""
    path.write_text(
        '<Xdmf xmlns:xi="http://www.w3.org/2001/XInclude">'
        f"<Domain>{''.join(shared)}{geometry}{grid}</Domain></Xdmf>"
    )
    with import_h5py().File(path.with_name("a.h5"), "w") as file:
        file.update(heavy)


def write_exodus(path, arrays, types, classic=True):
    """The arrays as netCDF variables. A list of strings becomes rows of letters."""
    from scipy.io import netcdf_file

    with netcdf_file(path, "w") if classic else import_h5py().File(path, "w") as file:
        for name, values in arrays.items():
            values = np.asarray(values)
            if values.dtype.kind == "U":
                values = values.astype("S33").view("S1").reshape(-1, 33)
            values = values.astype("i4") if values.dtype.kind == "i" else values
            kind = types.get(name, "").encode()
            if classic:
                axes = [f"{name}_{axis}" for axis in range(values.ndim)]
                for axis, length in zip(axes, values.shape, strict=True):
                    file.createDimension(axis, length)
                variable = file.createVariable(name, values.dtype, axes)
                variable[:], variable.elem_type = values, kind
            else:
                file.create_dataset(name, data=values).attrs["elem_type"] = np.bytes_(kind)
    return path


def exodus(rng, mesh, path):
    arrays = dict(zip(["coordx", "coordy", "coordz"], mesh.points.T, strict=True))
    arrays = rng.choice([arrays, {"coord": mesh.points.T}])
    arrays |= {"eb_prop1": range(1, len(mesh.cells) + 1), "eb_names": list(map(str, mesh.tags))}
    types, names = {}, {3: ["TRI3", "triangle", "TRISHELL3"], 4: ["QUAD", "SHELL4"]}
    for i, cell in enumerate(mesh.cells, 1):
        arrays[f"connect{i}"], types[f"connect{i}"] = (
            np.add([cell], 1),
            rng.choice(names[len(cell)]),
        )
    write_exodus(path, arrays, types, classic=rng.random() < 0.5)


WRITERS = {".obj": obj, ".stl": stl, ".ply": ply, ".mesh": medit, ".meshb": meshb, ".inp": abaqus}
WRITERS |= {".msh": msh, ".vtk": vtk, ".vtu": vtu, ".xdmf": xdmf, ".exo": exodus}
