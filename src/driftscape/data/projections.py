"""Turning projected x and y into longitude and latitude: by ``--crs``, or by a column of UTM zones."""

import re
from collections.abc import Sequence

import numpy as np

from driftscape.data.places import Places
from driftscape.data.request import BLANKS
from driftscape.data.roles import words_of
from driftscape.data.table import Table
from driftscape.errors import InputError
from driftscape.words import listing

_BANDS = "CDEFGHJKLMNPQRSTUVWX"
_ZONE = re.compile(rf"(?:UTM)?\W*(?:ZONE)?\W*(0?[1-9]|[1-5]\d|60) ?(NORTH|SOUTH|[{_BANDS}])?")
_SOUTHERN = (*_BANDS[: _BANDS.index("N")], "SOUTH")
_BAND_S = (3_530_000, 4_440_000)
"""The northings of 32 to 40 degrees north."""
_END_OF_BAND_N = 890_000
_MARGIN = 5
"""Degrees by which a place may lie outside the area that its projection is meant for."""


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
                f"{table.name} has the zones {listing(kinds)}, which one --crs cannot fit. Give --crs UTM."
            )
        stated = _ZONE.fullmatch(crs.upper())
        if stated and stated[2] is None:
            raise InputError(
                f'--crs {crs}: add the hemisphere, as in "UTM {stated[1]} north" or "UTM {stated[1]} south".'
            )
        # In the name of a projection, as in that of EPSG:32719, S is the hemisphere.
        systems = [_system(crs.upper(), stated[2] in (*_SOUTHERN, "S")) if stated else crs] * len(points)
        request.note(f"{table.name}: turned x and y from {crs} into longitude and latitude.")
        return _transformed(table, points, systems, names)
    if zones is None:
        return None
    if request.planar and several:
        request.warn(f"{table.name} has the UTM zones {listing(kinds)}, so with --planar the distances are wrong.")
    if request.planar or not (several or by_zones):
        request.note(f"{table.name}: x and y were kept as they are. --crs UTM turns them into degrees by their zone.")
        return None
    south, unclear = _hemispheres(zones, points[:, 1])
    systems = list(map(_system, zones, south))
    degrees = _transformed(table, points, systems, names)
    heading = table.roles["zone"]
    surely_utm = by_zones or "zone" in table.declared or "utm" in words_of(heading) or any(map(_letter, kinds))
    if not surely_utm and _span(degrees, True) > _span(points / 1000, False):
        raise InputError(
            f'{table.name}: "{heading}" has {listing(kinds)}. Give --crs UTM if those are UTM zones, '
            "and --columns zone= if they are not."
        )
    for row in np.flatnonzero(unclear & ~np.isnan(points).any(axis=1))[:1]:
        band = ", as S is also the band from 32 to 40 degrees north" if _letter(zones[row]) else ""
        raise table.error(
            row,
            f'the UTM zone "{zones[row]}" could be in either hemisphere{band}. Give --crs "UTM north" or '
            '--crs "UTM south", or write north or south after each zone.',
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
            raise InputError(f'{table.name} has no column of zones. Give --columns zone=NAME, or --crs "UTM 11N".')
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
            raise InputError(f'--crs "{system}" is not known. Give a code such as EPSG:26911, or "UTM 11N".') from None
        rows = placed & (np.array(systems) == system)
        if crs.is_projected and rows.any() and (np.abs(points[rows]) <= [360, 90]).all():
            raise InputError(f"{table.name} seems to hold degrees, and not x and y in {system}. Leave out --crs.")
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
