"""The coordinates in a table, as longitude and latitude in degrees or as x and y."""

import re
from collections.abc import Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from driftscape.data.names import counts_up
from driftscape.data.places import Places
from driftscape.data.request import BLANKS
from driftscape.data.roles import role_of, squeeze, words_of
from driftscape.data.table import Table, convert, numbers
from driftscape.data.values import parse_degrees, split_place
from driftscape.errors import InputError
from driftscape.words import counted, listing

_BANDS = "CDEFGHJKLMNPQRSTUVWX"
_ZONE = re.compile(rf"(?:UTM)?\W*(?:ZONE)?\W*(0?[1-9]|[1-5]\d|60) ?(NORTH|SOUTH|[{_BANDS}])?")
_SOUTHERN = (*_BANDS[: _BANDS.index("N")], "SOUTH")
_BAND_S = (3_530_000, 4_440_000)
"""The northings of 32 to 40 degrees north."""
_END_OF_BAND_N = 890_000  # metres north: 8 degrees
_MARGIN = 5
"""Degrees by which a place may lie outside the area that its projection is meant for."""

_COMPASS = {"n", "s", "e", "w", "north", "south", "east", "west"}
_AXES = {"longitude": ("EW", -180, 360), "latitude": ("NS", -90, 90)}
_GAP_CODES = (99, 999, 9999, 99999)
_KM_TO_LAND = 500  # from longitude 0, latitude 0, a little short of the coast of Ghana
_WIDEST_PLOT = 10_000  # a plot's own axes may well start at a site; those of a national grid start further off
_LENGTHS = {"m", "cm", "km", "ft", "mi"}


def to_degrees(table: Table, points: np.ndarray, names: Sequence[str] | np.ndarray) -> np.ndarray | None:
    """Longitude and latitude, shape (rows, 2); None if x and y are to stay as they are."""
    request = table.request
    crs = "" if request.crs is None else str(request.crs).strip()
    by_zones = re.fullmatch(r"UTM\W*(NORTH|SOUTH|)", crs.upper())
    zones = _zones(table, points, required=bool(by_zones) or "zone" in table.declared)
    if zones and by_zones and by_zones[1]:
        zones = [f"{_number(zone)} {by_zones[1]}" if _letter(zone) in ("", "S") else zone for zone in zones]
    kinds = list(dict.fromkeys(zones or ()))
    several = len({(_number(zone), _letter(zone) in (*_SOUTHERN, "S")) for zone in kinds}) > 1
    if crs and not by_zones:
        if several:
            raise InputError(
                f"{table.name} has the zones {listing(kinds)}, which one `--crs` cannot fit. Give `--crs UTM`."
            )
        stated = _ZONE.fullmatch(crs.upper())
        if stated and stated[2] is None:
            raise InputError(
                f'`--crs {crs}`: add the hemisphere, as in "UTM {stated[1]} north" or "UTM {stated[1]} south".'
            )
        # In the name of a projection, as in that of EPSG:32719, S is the hemisphere.
        systems = [_system(crs.upper(), stated[2] in (*_SOUTHERN, "S")) if stated else crs] * len(points)
        request.note(f"{table.name}: turned x and y from {crs} into longitude and latitude.")
        return _transformed(table, points, systems, names)
    if zones is None:
        return None
    if request.planar and several:
        request.warn(f"{table.name} has the UTM zones {listing(kinds)}, so with `--planar` the distances are wrong.")
    if request.planar or not (several or by_zones):
        request.note(f"{table.name}: x and y were kept as they are. `--crs UTM` turns them into degrees by their zone.")
        return None
    south, unclear = _hemispheres(zones, points[:, 1])
    systems = list(map(_system, zones, south))
    degrees = _transformed(table, points, systems, names)
    heading = table.roles["zone"]
    surely_utm = by_zones or "zone" in table.declared or "utm" in words_of(heading) or any(map(_letter, kinds))
    if not surely_utm and _span(degrees, True) > _span(points / 1000, False):
        raise InputError(
            f'{table.name}: "{heading}" has {listing(kinds)}. Give `--crs UTM` if those are UTM zones, '
            "and `--columns zone=` if they are not."
        )
    for row in np.flatnonzero(unclear & ~np.isnan(points).any(axis=1))[:1]:
        band = ", as S is also the band from 32 to 40 degrees north" if _letter(zones[row]) else ""
        raise table.error(
            row,
            f'the UTM zone "{zones[row]}" could be in either hemisphere{band}. Give `--crs "UTM north"` or '
            '`--crs "UTM south"`, or write north or south after each zone.',
        )
    taken = listing(
        (f"{int(code[-2:])} {'south' if code[-3] == '7' else 'north'}" for code in dict.fromkeys(systems)), 12
    )
    request.note(
        f"{table.name}: turned x and y into degrees, assuming WGS 84 and the UTM zones and hemispheres {taken}."
    )
    return degrees


def _zones(table: Table, points: np.ndarray, required: bool) -> list[str] | None:
    """Each row's UTM zone, a blank being the one above; None if there is no such column, or x and y are not UTM."""
    if "zone" not in table.roles:
        if required:
            raise InputError(f'{table.name} has no column of zones. Give `--columns zone=NAME`, or `--crs "UTM 11N"`.')
        return None
    zones: list[str] = []
    for cell in table.cells[:, table.positions[table.roles["zone"]]]:
        zones.append(zones[-1] if zones and cell.lower() in BLANKS else cell.upper())
    for words, letters, meaning in (("hemi", "NS", {"S": "SOUTH"}), ("band|letter", _BANDS, {})):
        if column := table.letters(letters, [other for other in table.headings if re.search(words, other.lower())]):
            pairs = zip(zones, column[0], strict=True)
            zones = [zone + meaning.get(letter, letter) if zone.isdecimal() else zone for zone, letter in pairs]
    placed = ~np.isnan(points).any(axis=1)
    valid = np.array([bool(_ZONE.fullmatch(zone)) for zone in zones])
    in_range = ((points >= [1e5, 0]) & (points <= [9e5, 1e7])).all(axis=1)
    if not required and 2 * (valid & in_range).sum() <= placed.sum():
        return None
    for row in np.flatnonzero(placed & ~valid)[:1]:
        raise table.error(row, f'"{zones[row]}" is not a UTM zone, such as 10T or 36 south.')
    return [zone if good else zones[valid.argmax()] for zone, good in zip(zones, valid, strict=True)]


def _number(zone: str) -> int:
    found = _ZONE.fullmatch(zone)
    return int(found[1]) if found else 0


def _letter(zone: str) -> str:
    found = _ZONE.fullmatch(zone)
    return (found and found[2]) or ""


def _system(zone: str, south: bool) -> str:
    return f"EPSG:{(32700 if south else 32600) + _number(zone)}"


def _hemispheres(zones: list[str], northings: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Mark the southern rows, and those that could be either. A letter is a hemisphere or a band, and S is both."""
    letters = np.array([_letter(zone) for zone in zones])
    lettered = letters == "S"
    outside = (northings[lettered] < _BAND_S[0]) | (northings[lettered] > _BAND_S[1])
    hemisphere = outside.any() or (northings[letters == "N"] > _END_OF_BAND_N).any()
    bands = bool(set(letters) - {"N", "S", "NORTH", "SOUTH", ""})
    return np.isin(letters, _SOUTHERN) | (lettered & hemisphere), (letters == "") | (lettered & (hemisphere == bands))


def _transformed(table: Table, points: np.ndarray, systems: list[str], names: Sequence[str] | np.ndarray) -> np.ndarray:
    import pyproj

    degrees, placed = np.full(points.shape, np.nan), ~np.isnan(points).any(axis=1)
    for system in dict.fromkeys(systems):
        try:
            crs = pyproj.CRS.from_user_input(system)
            transformer = pyproj.Transformer.from_crs(crs, "EPSG:4326", always_xy=True)
        except pyproj.exceptions.ProjError:
            raise InputError(
                f'`--crs "{system}"` is not known. Give a code such as EPSG:26911, or "UTM 11N".'
            ) from None
        rows = placed & (np.array(systems) == system)
        if crs.is_projected and rows.any() and (np.abs(points[rows]) <= [360, 90]).all():
            raise InputError(f"{table.name} seems to hold degrees, and not x and y in {system}. Leave out `--crs`.")
        degrees[rows] = np.column_stack(transformer.transform(*points[rows].T))
        for row in np.flatnonzero(rows & ~(np.abs(degrees) <= [360, 90]).all(axis=1))[:1]:
            raise table.error(row, f'x and y of "{names[row]}" are no place in {system}. Are they swapped?')
        if crs.area_of_use is not None:
            west, low, east, high = crs.area_of_use.bounds
            width = (east - west) % 360 or 360
            beside = (degrees[:, 0] - west + _MARGIN) % 360 > width + 2 * _MARGIN
            if (outside := rows & (beside | (degrees[:, 1] < low - _MARGIN) | (degrees[:, 1] > high + _MARGIN))).any():
                table.request.warn(
                    f"{table.name}: {listing(np.asarray(names)[outside])} fall outside the area of {crs.name}. "
                    "Is it the right projection, and are x and y the right way round?"
                )
    table.request.projection = systems[0] if len(set(systems)) == 1 else None
    return degrees


def _span(points: np.ndarray, geographic: bool) -> float:
    return float(np.hypot(*np.ptp(Places(points[~np.isnan(points).any(axis=1)], geographic).flat(), axis=0)))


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
            raise InputError(f"{table.name}: {listing(rivals)} could each be {role}. Give `--columns {role}=NAME`.")
    headings = [table.meant(role) for role in roles]
    if roles and roles == degrees:
        if len(roles) == 1:
            lacking = "latitude" if "longitude" in roles else "longitude"
            raise InputError(f'{table.name} has "{headings[0]}" but no {lacking}. Give `--columns {lacking}=NAME`.')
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
                f"{table.name}: took the place {code:g}, {code:g} as blank ({counted(int(gaps.sum()), 'row')}).",
                "blank_place",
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
        say(f'{table.name} has "{headings[0]}" but no y, so the samples lie on a line. `--columns x=NAME` confirms it.')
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
            cure = "Are the two columns swapped? Name them with `--columns`."
        elif 2 * outside.sum() > len(angles):
            cure = "If these are not degrees, give their projection with `--crs`, or `--planar`."
        else:
            cure = f"Correct it, or if it marks a gap, give `--missing {angles[row]:.10g}` and `--skip-invalid`."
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
