"""The coordinates in a table, as longitude and latitude in degrees or as x and y."""

import re
from collections.abc import Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from driftscape.data.columns import convert, numbers
from driftscape.data.names import counts_up
from driftscape.data.places import Places
from driftscape.data.projections import to_degrees
from driftscape.data.request import BLANKS
from driftscape.data.roles import role_of, squeeze, words_of
from driftscape.data.table import Table
from driftscape.data.values import parse_degrees, split_place
from driftscape.errors import InputError
from driftscape.words import counted, listing

_COMPASS = {"n", "s", "e", "w", "north", "south", "east", "west"}
_AXES = {"longitude": ("EW", -180, 360), "latitude": ("NS", -90, 90)}
_GAP_CODES = (99, 999, 9999, 99999)
_KM_TO_LAND = 500  # from longitude 0, latitude 0, a little short of the coast of Ghana
_WIDEST_PLOT = 10_000  # a plot's own axes may well start at a site; those of a national grid start further off
_LENGTHS = {"m", "cm", "km", "ft", "mi"}


def read_coordinates(table: Table, names: Sequence[str] | np.ndarray) -> dict[str, np.ndarray]:
    """Two columns under their standard names, or none. Blanks are NaN; ``names`` are for messages."""
    request = table.request
    if not table.roles.keys() & _AXES.keys():
        table = _with_place_split(table)
    degrees = [role for role in _AXES if role in table.roles]
    planar = [role for role in ("x", "y") if role in table.roles] if "x" in table.roles else []
    projected = request.planar or request.crs is not None
    roles = planar if planar and (not degrees or projected or "x" in table.declared) else degrees
    for role in roles:
        rivals = [heading for heading in table.headings if role_of(heading) == role]
        if len(rivals) > 1 and role not in request.roles:
            raise InputError(f"{table.name}: {listing(rivals)} could each be {role}. Give --columns {role}=NAME.")
    headings = [table.meant(role) for role in roles]
    if roles and roles == degrees:
        if len(roles) == 1:
            lacking = "latitude" if "longitude" in roles else "longitude"
            raise InputError(f'{table.name} has "{headings[0]}" but no {lacking}. Give --columns {lacking}=NAME.')
        if not projected:
            east, north = (_angles(table, role, names) for role in _AXES)
            points = _without_stand_ins(table, np.column_stack([east, north]), geographic=True)
            east, north = points.T
            return {"longitude": np.where(east > 180, (east - 360).round(12), east), "latitude": north}
        request.note(f"{table.name}: took {listing(headings)} as planar x and y.")
    return _plane(table, headings, names) if roles else {}


def _without_stand_ins(table: Table, points: np.ndarray, geographic: bool) -> np.ndarray:
    """Blank the rows at (0, 0), or at a code such as (-999, -999), if that is far from all other places."""
    coded = (points[:, 0] == points[:, 1]) & np.isin(np.abs(points[:, 0]), (0,) if geographic else (0, *_GAP_CODES[1:]))
    others = points[~coded & ~np.isnan(points).any(axis=1)]
    if not len(others):
        return points
    places = Places(others, geographic)
    # A true site is hardly further from the rest than twice their whole extent.
    far = 2 * np.hypot(*np.ptp(places.flat(), axis=0))
    for code in np.unique(points[coded, 0]):
        away = places.distances_from(np.array([[code, code]]))[0]
        corner_of_grid = (others[away.argmin()] == code).any()
        least = min(far, _KM_TO_LAND) if geographic else far if code else max(far, _WIDEST_PLOT)
        if away.min() > least and not corner_of_grid:
            gaps = (points == code).all(axis=1)
            table.request.note(
                f"{table.name}: took the place {code:g}, {code:g} as blank ({counted(int(gaps.sum()), 'row')})."
            )
            points = np.where(gaps[:, None], np.nan, points)
    return points


def _with_place_split(table: Table) -> Table:
    """A table with longitude and latitude from the one column that holds both; as it is if there is none."""
    role = next((role for role in ("lat_lon", "lon_lat") if role in table.roles), None)
    if role is None:
        return table
    heading = table.meant(role)
    pairs = [
        ("", "") if cell.lower() in BLANKS else split_place(cell, latitude_first=role == "lat_lon")
        for cell in table.column(heading)
    ]
    table.request.note(f'{table.name}: took longitude and latitude from "{heading}".')
    cells = np.array(pairs, object)
    split = replace(table, written=[f"{heading}: {axis}" for axis in _AXES], cells=cells, widths=np.full(len(table), 2))
    vars(split).update(roles=dict(zip(_AXES, split.headings, strict=True)), declared={})
    return split


def _plane(table: Table, headings: list[str], names: Sequence[str] | np.ndarray) -> dict[str, np.ndarray]:
    request = table.request
    if headings == ["X"] and "x" not in request.roles and counts_up(table.column("X")) and table.column("X")[0] == "1":
        return {}  # The name that R gives to a column of row numbers.
    points = numbers(table, headings, lenient=request.skip_invalid, gap_codes=True)
    if len(headings) == 1:
        say = request.note if "x" in table.declared or not table.has_header else request.warn
        say(
            f'{table.name} has "{headings[0]}" but no y, so the samples lie along a line. --columns x=NAME confirms it.'
        )
        return {"x": points[:, 0], "y": np.zeros(len(table))}
    units = [words_of(heading) & _LENGTHS for heading in headings]
    if all(units) and units[0] != units[1]:
        raise InputError(f"{table.name}: {listing(headings)} are in different units. Convert one of them.")
    points = _without_stand_ins(table, points, geographic=False)
    degrees = to_degrees(table, points, names)
    if degrees is None:
        return {"x": points[:, 0], "y": points[:, 1]}
    return {"longitude": degrees[:, 0], "latitude": degrees[:, 1]}


def _angles(table: Table, role: str, names: Sequence[str] | np.ndarray) -> np.ndarray:
    request, heading, (hemispheres, low, high) = table.request, table.roles[role], _AXES[role]
    parse = partial(parse_degrees, hemispheres=hemispheres)
    angles = convert(table, [heading], parse, lenient=request.skip_invalid)[:, 0]
    outside = (angles < low) | (angles > high)
    declared = np.array([f"{angle:.10g}" in request.missing_codes for angle in angles])
    if (gaps := outside & (declared | np.isin(np.abs(angles), _GAP_CODES))).any():
        codes = listing(f"{code:g}" for code in np.unique(angles[gaps]))
        request.note(f'{table.name}: took {codes} in "{heading}" as blank ({counted(int(gaps.sum()), "row")}).')
        angles[gaps] = np.nan
    for row in np.flatnonzero(outside & ~gaps)[:1]:
        if abs(angles[row]) <= 180:
            cure = "Are the two columns swapped? Name them with --columns."
        elif 2 * outside.sum() > len(angles):
            cure = "If these are not degrees, give their projection with --crs, or --planar."
        else:
            cure = f"Correct it, or if it marks a gap, give --missing {angles[row]:.10g} and --skip-invalid."
        raise table.error(
            row, f'{role} {angles[row]:.10g} for sample "{names[row]}" is outside {low} to {high}. {cure}'
        )
    minutes = [other for other in table.headings if re.fullmatch(rf"{role[:3]}\w*?min(utes?|s)?", squeeze(other))]
    if minutes and not (angles % 1 > 0).any():
        raise InputError(f'{table.name} has "{heading}" and "{minutes[0]}" apart. Put them in one column, as 12 30.5.')
    negative, source = _far_hemisphere(table, heading, hemispheres)
    if source == "its heading" and (angles < 0).any():
        return angles
    if (negative & (angles > 0)).any():
        request.note(f"{table.name}: made {role} negative where {source} says {hemispheres[1]}.")
    return np.where(negative, -np.abs(angles), angles)


def _far_hemisphere(table: Table, heading: str, hemispheres: str) -> tuple[np.ndarray, str]:
    """The rows that are south, or west, by a column of letters or by the heading, and which says so."""
    following = table.headings[table.positions[heading] + 1 :][:1]
    named = [other for other in table.headings if re.search(rf"hemi|^{hemispheres.lower()}$", squeeze(other))]
    if column := table.letters(hemispheres, [*named, *following]):
        return column[0] == hemispheres[1], f'"{column[1]}"'
    letters = {word[0] for word in words_of(heading) & _COMPASS}
    return np.full(len(table), letters == {hemispheres[1].lower()}), "its heading"
