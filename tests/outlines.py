"""GeoJSON files of one geometry each."""

import json


def geojson(path, kind, *coordinates):
    """A feature of that kind for each list of coordinates, which give longitude first."""
    features = [
        {"type": "Feature", "properties": {}, "geometry": {"type": kind, "coordinates": each}}
        for each in coordinates
    ]
    path.write_text(json.dumps({"type": "FeatureCollection", "features": features}))
    return path


def sector(west, east, south, north):
    """A polygon between two meridians and two parallels."""
    return [[[west, south], [east, south], [east, north], [west, north], [west, south]]]
