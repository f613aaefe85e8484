"""Simulated places in each vector format."""

import json
import socket
import sqlite3
import zipfile
from contextlib import closing

import numpy as np
import pyogrio
import pytest
import shapely
from pyproj import Transformer
from reader_samples import FlatClimate, assert_is_survey, read, survey

from snowstan.base.errors import InputError, SnowstanWarning
from snowstan.readers import read_shapes, read_sites
from snowstan.readers.formats import vector

pytestmark = pytest.mark.filterwarnings("error::snowstan.base.errors.SnowstanWarning")
NAMES, LAT, LON = ["Dôme", "007", "C"], [-78.25, -80.0, -89.5], [112.5, -179.75, 3.0]
SMB = [0.05, 0.125, 0.08]
POINTS = shapely.points(LON, LAT)
METRES = shapely.points(*Transformer.from_crs(4326, 3031, always_xy=True).transform(LON, LAT))
SQUARE = shapely.box(100, -80, 110, -78).difference(shapely.box(104, -79.5, 105, -79))
OLD_WRITER = pytest.mark.skipif(
    pyogrio.__gdal_version__ < (3, 9), reason="This GDAL leaves columns out of the KML it writes."
)
KML_WITH_COLUMNS = pytest.param("kml", marks=OLD_WRITER)


def write(path, shapes=POINTS, crs="EPSG:4326", columns=None, **options):
    columns = columns or {"name": np.array(NAMES, dtype=object), "smb_m_we": np.array(SMB)}
    values = [np.asarray(column)[: len(shapes)] for column in columns.values()]
    kind = shapes[0].geom_type
    options |= {"driver": "KML"} if path.suffix == ".kml" else {}
    wkb = shapely.to_wkb(shapes)
    pyogrio.raw.write(path, wkb, values, list(columns), geometry_type=kind, crs=crs, **options)
    return path


def zipped(path, ending=".zip"):
    with zipfile.ZipFile(path.with_name(f"all{ending}"), "w", zipfile.ZIP_DEFLATED) as archive:
        for part in path.parent.glob(f"{path.stem}.*"):
            archive.write(part, f"folder/{part.name}")
    return archive.filename


def kml(path, body):
    path.write_text(
        f'<kml xmlns="http://www.opengis.net/kml/2.2"><Document>{body}</Document></kml>'
    )
    return path


def assert_are_the_sites(path, **options):
    sites = read_sites(path, climate=FlatClimate(), **options)
    assert sites["site"].tolist() == NAMES and sites["smb_m_we"].tolist() == SMB
    np.testing.assert_allclose(sites[["lat", "lon"]].T, [LAT, LON], rtol=0, atol=1e-7)


@pytest.mark.parametrize("ending", ["gpkg", "shp", "geojson", KML_WITH_COLUMNS])
@pytest.mark.parametrize("projected", [False, True])
def test_each_format_gives_the_sites(tmp_path, ending, projected):
    shapes, crs = (METRES, "EPSG:3031") if projected else (POINTS, "EPSG:4326")
    path = write(tmp_path / f"a.{ending}", shapes, crs)
    assert_are_the_sites(path)
    assert_are_the_sites(zipped(path, ".kmz" if ending == "kml" else ".zip"))
    if ending != "shp":
        assert_are_the_sites(path.rename(tmp_path / "misnamed!.csv"))


@pytest.mark.parametrize("ending", ["gpkg", "shp", "geojson", "kml"])
def test_polygons_are_shapes_and_not_sites(tmp_path, ending):
    path = write(tmp_path / f"a.{ending}", [SQUARE])
    shapes = read_shapes(path)
    assert shapes.geometries[0].equals(SQUARE) and shapes.attributes["name"][1] == "Dôme"
    corner = Transformer.from_crs(4326, 3031, always_xy=True).transform(100, -80)
    assert shapes.to_crs(3031)[0].boundary.distance(shapely.Point(corner)) < 1e-3
    with pytest.raises(InputError, match="feature 1 is a polygon"):
        read_sites(path)


@pytest.mark.parametrize("ending", ["gpkg", "shp", "geojson", "kml"])
def test_a_track_gives_its_vertices(tmp_path, ending):
    path = write(tmp_path / f"a.{ending}", [shapely.LineString(POINTS)])
    sites = read_sites(path, climate=FlatClimate())
    assert sites["site"].tolist() == ["Dôme 1", "Dôme 2", "Dôme 3"]
    assert (sites["lat"].tolist(), sites["lon"].tolist()) == (LAT, LON)
    assert "Each vertex" in sites.attrs["notes"][0]


def test_kml_folders_tracks_and_loose_coordinates(tmp_path):
    track = "<Track><coord>10 -80 0</coord><coord>11 -81 0</coord></Track>"
    point = "<Point><coordinates>\n 112.5, -78.25, 0 </coordinates></Point>"
    body = "".join(f"<Folder><Placemark>{each}</Placemark></Folder>" for each in (track, point))
    sites = read_sites(kml(tmp_path / "a.kml", body), climate=FlatClimate())
    assert sites[["lat", "lon"]].to_numpy().tolist() == [[-80, 10], [-81, 11], [-78.25, 112.5]]
    with pytest.raises(InputError, match=r"feature 2.*decimal points"):
        read_shapes(kml(tmp_path / "a.kml", body.replace(".", ",")))


@pytest.mark.parametrize("ending", ["geojson", KML_WITH_COLUMNS])
@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "cp1252"])
def test_text_formats_saved_again(tmp_path, ending, encoding):
    path = write(tmp_path / f"a.{ending}")
    path.write_bytes(path.read_text("utf-8").replace("\n", "\r\n").encode(encoding))
    assert_are_the_sites(path)


def test_a_cores_table_may_be_a_vector_file(tmp_path):
    rows, cores = survey()
    columns = {name: cores[name].to_numpy() for name in cores.drop(columns=["lat", "lon"])}
    points = shapely.points(cores["lon"], cores["lat"])
    assert_is_survey(read(rows, write(tmp_path / "a.gpkg", points, columns=columns)))


@pytest.mark.filterwarnings("ignore:'crs' was not provided")
@pytest.mark.parametrize("ending", ["gpkg", "shp", "geojson"])
def test_a_missing_projection_is_asked_for(tmp_path, ending):
    path = write(tmp_path / f"a.{ending}", METRES, None)
    with pytest.raises(InputError, match=r"does not name its projection.*--crs"):
        read_sites(path)
    with pytest.raises(InputError, match="does not name its projection"):
        read_shapes(path).to_crs(4326)
    assert_are_the_sites(path, crs="EPSG:3031")


def test_the_file_and_its_geometry_win_aloud(tmp_path):
    with pytest.warns(SnowstanWarning, match="own projection was used"):
        assert_are_the_sites(write(tmp_path / "a.gpkg", METRES, "EPSG:3031"), crs=3413)
    columns = {"name": np.array(NAMES, dtype=object), "smb_m_we": SMB, "lat": [-70.0] * 3}
    with pytest.warns(SnowstanWarning, match="an attribute disagrees: .*'lat'"):
        assert_are_the_sites(write(tmp_path / "b.gpkg", columns=columns))


def test_layers_must_be_chosen(tmp_path):
    path = write(tmp_path / "a.gpkg", [SQUARE], layer="basin")
    write(path, layer="Sites")
    with pytest.raises(InputError, match=r"'basin', 'Sites': choose one with --sheet"):
        read_sites(path)
    with pytest.raises(InputError, match="no layer 'other'"):
        read_shapes(path, layer="other")
    assert_are_the_sites(path, sheet="sites")
    assert_are_the_sites(path, sheet=2)


def test_a_feature_without_a_geometry_is_named(tmp_path):
    path = write(tmp_path / "a.geojson", [*POINTS[:2], None])
    with pytest.raises(InputError, match=r"lat is missing for site 'C' \(row 3\)"):
        read_sites(path, climate=FlatClimate())


def test_a_shapefiles_parts(tmp_path):
    path = write(tmp_path / "a.shp")
    for part in tmp_path.iterdir():
        part.rename(part.with_suffix(part.suffix.upper()))
    path = path.with_suffix(".SHP")
    assert_are_the_sites(path)
    path.with_suffix(".DBF").unlink()
    with pytest.warns(SnowstanWarning, match=r"no \.dbf"):
        assert len(read_shapes(path).geometries) == 3
    path.with_suffix(".SHX").unlink()
    with pytest.raises(InputError, match=r"needs its \.shx"):
        read_shapes(path)


@pytest.mark.parametrize("ending", ["gpkg", "shp", "dbf", "geojson", "kml"])
@pytest.mark.parametrize("share", [0.1, 0.5, 0.9])
def test_a_file_cut_short_is_refused_by_name(tmp_path, ending, share):
    path = write(tmp_path / f"a.{ending.replace('dbf', 'shp')}")
    part = path.with_suffix(f".{ending}")
    part.write_bytes(part.read_bytes()[: int(share * part.stat().st_size)])
    with pytest.raises(InputError, match=path.name):
        read_sites(path, climate=FlatClimate())


@pytest.mark.parametrize("ending", ["gpkg", "shp", "geojson", "kml"])
def test_size_limits(tmp_path, monkeypatch, ending):
    path = write(tmp_path / f"a.{ending}")
    monkeypatch.setattr(vector, "MOST_FEATURES", 2)
    with pytest.raises(InputError, match="limit is 2 features"):
        read_shapes(path)
    with path.open("ab") as file:
        file.truncate(vector.MOST_VECTOR_BYTES + 1)
    with pytest.raises(InputError, match="limit is 100,000,000 bytes"):
        read_shapes(path)


def test_a_zip_is_measured_before_it_is_unpacked(tmp_path, monkeypatch):
    archive = zipped(write(tmp_path / "a.gpkg"))
    monkeypatch.setattr(vector, "MOST_VECTOR_BYTES", 20_000)
    with pytest.raises(InputError, match="bytes unpacked"):
        read_shapes(archive)


@pytest.fixture
def link():
    """The address of the test's own socket, which nothing may call."""
    with socket.create_server(("127.0.0.1", 0)) as server:
        yield f"http://127.0.0.1:{server.getsockname()[1]}/other"
        server.setblocking(False)
        with pytest.raises(BlockingIOError):
            server.accept()


@pytest.mark.timeout(30)
def test_links_are_not_followed(tmp_path, link):
    path = write(tmp_path / "a.geojson")
    linked = {"type": "link", "properties": {"href": link}}
    path.write_text(json.dumps(json.loads(path.read_text("utf-8")) | {"crs": linked}))
    assert read_shapes(path).crs is None
    mark = "<Placemark><Point><coordinates>1,-80</coordinates></Point></Placemark>"
    path = kml(
        tmp_path / "a.kml", f"<NetworkLink><Link><href>{link}</href></Link></NetworkLink>{mark}"
    )
    with pytest.warns(SnowstanWarning, match="links to other files were not followed"):
        assert len(read_shapes(path).geometries) == 1
    path.write_text(f'<!DOCTYPE kml [<!ENTITY a SYSTEM "{link}">]><kml>&a;</kml>')
    with pytest.raises(InputError, match="XML entities"):
        read_shapes(path)


@pytest.mark.parametrize("ending", ["vrt", "gpkg", "shp", "geojson", "kml"])
def test_a_file_that_stands_for_another_is_refused(tmp_path, ending):
    source = f"<SrcDataSource>{write(tmp_path / 'other.gpkg')}</SrcDataSource>"
    path = tmp_path / f"a.{ending}"
    path.write_text(
        f'<OGRVRTDataSource><OGRVRTLayer name="other">{source}</OGRVRTLayer></OGRVRTDataSource>'
    )
    with pytest.raises(InputError, match="is not a GeoPackage"):
        read_shapes(path)


def test_a_geopackages_sql_is_not_run(tmp_path):
    path, other = write(tmp_path / "a.gpkg"), write(tmp_path / "other.shp")
    with closing(sqlite3.connect(path, isolation_level=None)) as base:
        base.executescript(f"""
            CREATE VIEW seen AS SELECT * FROM a;
            INSERT INTO gpkg_geometry_columns VALUES ('seen', 'geom', 'POINT', 4326, 0, 0);
            INSERT INTO gpkg_geometry_columns VALUES ('far', 'geom', 'POINT', 4326, 0, 0);
            PRAGMA writable_schema = ON;
            INSERT INTO sqlite_master VALUES
                ('table', 'far', 'far', 0, 'CREATE VIRTUAL TABLE far USING VirtualOGR("{other}")');
        """)
    before = path.read_bytes()
    assert_are_the_sites(path)
    for layer in "seen", "far":
        with pytest.raises(InputError, match="has no layer"):
            read_shapes(path, layer=layer)
    assert path.read_bytes() == before
    other.with_suffix(".prj").write_text(f"+proj=longlat +nadgrids={tmp_path / 'grid'}")
    with pytest.raises(InputError, match="by another file"):
        read_shapes(other)


@pytest.mark.parametrize(
    ("ids", "properties", "names"),
    [
        (["North", "South"], {}, ["North", "South"]),
        ([17, None], {}, ["17", "2"]),
        (["a.1"], {"name": "Camp"}, ["Camp"]),
        (["0", "1"], {}, ["1", "2"]),
    ],
)
def test_a_features_id_names_it_unless_a_property_does(tmp_path, ids, properties, names):
    point = {"type": "Point", "coordinates": [-41, 73.5]}
    properties = {"temperature_c": -29, "smb_m_we": 0.2, **properties}
    features = [{"id": each, "properties": properties, "geometry": point} for each in ids]
    (tmp_path / "a.geojson").write_text(json.dumps({"features": features}))
    assert read_sites(tmp_path / "a.geojson")["site"].tolist() == names
