"""A small file in each format, made from the format's description."""

import netCDF4
import numpy as np

NDBC = """\
#YY  MM DD hh mm WDIR WSPD   PRES  WTMP  TIDE
#yr  mo dy hr mn degT  m/s    hPa  degC    ft
2015 06 30 23 40  99   6.5  999.0  17.5 99.00
2015 06 30 23 50 999  99.0 9999.0 999.0  1.25
2015 07 01 00 00 355    MM 1001.5  18.0 -0.50
"""

FILL = -3.3687953e38


def dart(records, copies=("observations", "truth"), flags=("Data QC",)):
    """Each record is its numbers, its location's lines, its kind's lines, its time and variance."""
    size = len(records)
    lines = [" obs_sequence", "obs_kind_definitions", " 2", " 7 SONDE_T", " 12 SONDE_U"]
    lines += [f" num_copies: {len(copies)}  num_qc: {len(flags)}"]
    lines += [f" num_obs: {size}  max_num_obs: {size}", *copies, *flags, f" first: 1 last: {size}"]
    for k, (numbers, place, kind, time, variance) in enumerate(records, start=1):
        links = f"  {k - 1 or -1}  {k + 1 if k < size else -1}  -1"
        lines += [f" OBS  {k}", *map(str, numbers), links, "obdef", place, "kind", kind, time]
        lines += [f"  {variance:.14f}"]
    return "\n".join(lines) + "\n"


def place(lon, lat, level, code=2):
    return f"loc3d\n  {np.radians(lon):.16f}  {np.radians(lat):.16f}  {level}  {code}"


DART = dart(
    [
        ([280.5, 281, 0], place(270, 45, 85000), "7", " 43200  153036", 1.44),
        (["-1.5D+001", -14, 3], place(30, -30, 50000), "12\nplatform\n1 2\n3", " 0  153037", 6.25),
        ([250.0, 251, 1], place(30, -30, 50000), "7", " 0  153037", 0.64),
    ]
)


def argo(path, modes="RD", own_modes=None):
    """Two profiles of three levels. Adjusting adds 1 to PRES, and 0.5 to the others."""
    with netCDF4.Dataset(path, "w", format="NETCDF3_CLASSIC") as file:
        for dim, size in {"N_PROF": 2, "N_LEVELS": 3, "N_PARAM": 3, "STRING4": 4}.items():
            file.createDimension(dim, size)

        def text(name, letters, *dims):
            variable = file.createVariable(name, "S1", ("N_PROF", *dims), fill_value=b" ")
            variable[:] = np.array(list(letters), "S1").reshape(variable.shape)

        def numbers(name, values, units):
            dims = ("N_PROF", "N_LEVELS")[: np.ndim(values)]
            variable = file.createVariable(name, "f8", dims, fill_value=99999.0)
            variable.units, variable[:] = units, np.ma.masked_invalid(values)

        text("PLATFORM_NUMBER", "690 690 ", "STRING4")
        text("DATA_MODE", modes)
        if own_modes:
            text("STATION_PARAMETERS", "PRESTEMPPSALPSALPRESTEMP", "N_PARAM", "STRING4")
            text("PARAMETER_DATA_MODE", own_modes, "N_PARAM")
        text("JULD_QC", "11")
        text("POSITION_QC", "18")
        numbers("JULD", [25567.5, 25577.25], "days since 1950-01-01 00:00:00 UTC")
        numbers("LATITUDE", [10.0, 11], "degree_north")
        numbers("LONGITUDE", [-20.0, -21], "degree_east")
        for name, values, step, units in [
            ("PRES", [[5, 50, np.nan], [5, 60, 200]], 1, "decibar"),
            ("TEMP", [[25, 20, np.nan], [24, 19, 12]], 0.5, "degree_Celsius"),
            ("PSAL", [[35, 34, np.nan], [36, 33, 32]], 0.5, "psu"),
        ]:
            numbers(name, values, units)
            numbers(f"{name}_ADJUSTED", np.add(values, step), units)
            numbers(f"{name}_ADJUSTED_ERROR", np.full((2, 3), 0.25), units)
            text(f"{name}_QC", "11 111", "N_LEVELS")
            text(f"{name}_ADJUSTED_QC", "11 141" if name == "PSAL" else "11 111", "N_LEVELS")
    return path


def ioda(path, old=False, pre=(0, 0, 0)):
    """Three locations with a temperature, and with a radiance in the channels 4 and 9."""
    place, channel = ("nlocs", "nchans") if old else ("Location", "Channel")
    with netCDF4.Dataset(path, "w") as file:
        file.createDimension(place, 3)
        file.createDimension(channel, 2)
        file.createVariable(channel, "i4", (channel,))[:] = [4, 9]

        def add(name, values, kind="f4", **attrs):
            variable = file.createVariable(name, kind, (place, channel)[: np.ndim(values)])
            variable.setncatts(attrs)
            variable[:] = np.array(values, object if kind is str else kind)

        if old:
            add("MetaData/datetime", [f"2021-03-04T0{k}:00:00Z" for k in (1, 1, 2)], str)
        else:
            since = "seconds since 2021-03-04T00:00:00Z"
            add("MetaData/dateTime", [3600, 3600, 7200], "i8", units=since)
        add("MetaData/latitude", [10, 11, 12])
        add("MetaData/longitude", [350, 351, 352])
        add("MetaData/air_pressure" if old else "MetaData/pressure", [85000, 50000, 25000])
        add("MetaData/satellite", [1, 2, 2], "i4")
        add("ObsValue/t", [280, FILL, 220], units="K")
        add("ObsError/t", [2, FILL, 3])
        add("PreQC/t", pre, "i4")
        add("ObsValue/tb", [[201, 202], [203, 204], [205, 206]], units="K")
        add("ObsError/tb", np.full((3, 2), 0.5))
    return path
