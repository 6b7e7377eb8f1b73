"""Made-up files in the layouts of real downloads, each with its right reading.

A reading gives each series, or each group of a panel, its first time and its values. `answers` are
the keys that the file leaves open, and that `init` must ask for.
"""

from typing import NamedTuple

import numpy as np

_ = np.nan
MONTHS = ["Jan", "Feb", "Mar", "Apr", "May", "Jun", "Jul", "Aug", "Sep", "Oct", "Nov", "Dec"]
LAYOUTS = {}


class Layout(NamedTuple):
    text: str
    reading: dict
    answers: dict


def add(name, text, first, series, **answers):
    """`first` is the first time of each series that does not come as a pair with its own."""
    reading = {key: x if isinstance(x, tuple) else (first, x) for key, x in series.items()}
    LAYOUTS[name] = Layout(text, reading, answers)


def lines(form, *columns):
    return "".join(form.format(*row) + "\n" for row in zip(*columns, strict=False))


def wave(count, level=10):
    return [level + (7 * k % 11) / 2 for k in range(count)]


def grid(between, years, values):
    rows = np.reshape(np.array(values, object), (len(years), -1))
    return lines(f"{{}}{between}{{}}", years, [between.join(map(str, row)) for row in rows])


Y, Z = wave(5), wave(5, 40)
DAYS = range(13, 18)

# Climate and weather

add(
    "NOAA GML text",
    '# A remark, "with a quote that is never closed\n' * 300
    + "#   decimal  monthly  #days\n#   date  average\n"
    + " 1958  11  1958.8750  313.33  -1\n 1958  12  1958.9583  -99.99  -1\n"
    + lines(
        " 1959  {}  {:.4f}  {}  {}",
        range(1, 6),
        1959 + np.arange(1, 10, 2) / 24,
        wave(5, 310),
        [20, 25, 21, 28, 30],
    ),
    "1958-11",
    {"column4": [313.33, _, *wave(5, 310)], "column5": [_, _, 20, 25, 21, 28, 30]},
)
add(
    "NOAA GML csv",
    '# Free to use, "as is\n#\nyear,month,decimal date,average,sdev\n'
    + lines(
        "1959,{},{:.4f},{},{}",
        range(1, 6),
        1959 + np.arange(1, 10, 2) / 24,
        Y,
        [-9.99, 0.2, 0.4, 0.3, 0.1],
    ),
    "1959-01",
    {"average": Y, "sdev": [_, 0.2, 0.4, 0.3, 0.1]},
)
add(
    "NOAA PSL",
    "  1950  1952\n"
    + grid("  ", [1950, 1951, 1952], ["-99.90"] * 2 + wave(30) + ["-99.90"] * 4)
    + "  -99.9\n  Index 3 from 5N to 5S\n 1981 to 2010 is the base\n",
    "1950-03",
    {"value": wave(30)},
)
add(
    "CPC grid with a short header",
    "      " + "  ".join(MONTHS) + "\n" + grid("  ", [1950, 1951], wave(24)) + "1952  3.5  4.5\n",
    "1950-01",
    {"value": [*wave(24), 3.5, 4.5]},
)
add(
    "CPC with a name twice",
    "YR MON  NINO3 ANOM NINO4 ANOM\n" + lines("1982 {} {} {} {} {}", range(1, 6), Y, Z, Z, Y),
    "1982-01",
    {"NINO3": Y, "ANOM": Z, "NINO4": Z, "ANOM_2": Y},
)
add(
    "CPC rolling seasons",
    " SEAS  YR  ANOM\n" + lines(" {} 1950 {}", ["DJF", "JFM", "FMA", "MAM", "AMJ"], Y),
    "1950-01",
    {"ANOM": Y},
)
add(
    "GISTEMP",
    f"Land-Ocean: Means\nYear,{','.join(MONTHS)},J-D,D-N,DJF,MAM\n"
    + grid(",", [1880, 1881], [*wave(12), 1, "***", "***", 2, 5, 6, *["***"] * 14]),
    "1880-01",
    {"value": [*wave(12), 5, 6]},
)
add(
    "Met Office station",
    "Hilltop\nLocation 5078E 1767N, Lat 51.479 Lon -0.449, 25m amsl\n"
    "Estimated data is marked with a * after the value.\n"
    "   yyyy  mm   tmax   af    sun\n        degC  days  hours\n"
    "   2020  11   8.9    ---   55.0\n   2020  12   7.9*   4   ---\n"
    "   2021   1   6.2    9   44.1#\n   2021   2   9.4    7   60.5#  Provisional\n",
    "2020-11",
    {"tmax": [8.9, 7.9, 6.2, 9.4], "af": [_, 4, 9, 7], "sun": [55, _, 44.1, 60.5]},
)
add(
    "HadCRUT",
    "Time,Anomaly (deg C),Lower confidence limit (2.5%)\n"
    + lines("1850-0{},{},{}", range(1, 6), Z, Y),
    "1850-01",
    {"Anomaly (deg C)": Z, "Lower confidence limit (2.5%)": Y},
)
add(
    "SILSO daily",
    lines("1818;01;{};1818.0{}; {}; -1.0;1", DAYS, [34, 37, 40, 42, 45], [65, 37, 77, 98, 105]),
    "1818-01-13",
    {"column5": [65, 37, 77, 98, 105]},
)
add(
    "NDBC",
    "#YY  MM DD hh mm WDIR WSPD  WVHT   PRES\n#yr  mo dy hr mn degT m/s   m   hPa\n"
    + lines(
        "2020 01 01 0{} 50 {} {} 99.00 {}",
        range(5),
        [99, 120, 999, 310, 45],
        [5.1, 99.0, 4, 6, 7],
        [999.0, 1001.2, 1003, 9999.0, 1002],
    ),
    "2020-01-01 00:50:00",
    {
        "WDIR": [99, 120, _, 310, 45],
        "WSPD": [5.1, _, 4, 6, 7],
        "PRES": [999, 1001.2, 1003, _, 1002],
    },
)
add(
    "GHCN daily",
    '"STATION","NAME","LATITUDE","DATE","TMAX","TMAX_ATTRIBUTES"\n'
    + lines('"US1","HILL, NY US","40.7","2020-01-{}","{}",",,W"', DAYS, Y)
    + lines('"US2","DALE, NY US","41.2","2020-01-{}","{}",",,7"', DAYS, Z),
    "2020-01-13",
    {"US1": Y, "US2": Z},
)
add(
    "DWD",
    "STATIONS_ID;MESS_DATUM;QN_9;TT_TU;eor\n"
    + lines(
        "   44;{};  {};  {};eor",
        [2020123122, 2020123123, 2021010100, 2021010101],
        [3, 3, 1, 1],
        [1.5, -999, 0.5, -0.2],
    ),
    "2020-12-31 22:00:00",
    {"TT_TU": [1.5, _, 0.5, -0.2]},
)
add(
    "KNMI",
    "# SOURCE: an institute\n# T : Temperature (in 0.1 degrees), at 1.50 m\n"
    "# STN,YYYYMMDD,   HH,    T\n#\n"
    + lines("  260,20200101, {:4}, {}", range(1, 25), wave(24))
    + "  260,20200102,    1, 3\n",
    "2020-01-01 00:00:00",
    {"T": [*wave(24), 3]},
)
add(
    "day of the year",
    "-BEGIN HEADER-\nDaily data\nElevation: 12 meters\n-END HEADER-\nYEAR,DOY,T2M\n"
    "2020,365,1.5\n2020,366,-999\n2021,1,2.5\n2021,2,3\n",
    "2020-12-30",
    {"T2M": [1.5, _, 2.5, 3]},
)
add(
    "days across",
    f"Year,Month,{','.join(map(str, range(1, 32)))}\n2021,2,{','.join(map(str, wave(28)))},,,\n"
    f"2021,3,{','.join(map(str, wave(31)))}\n",
    "2021-02-01",
    {"value": wave(28) + wave(31)},
)
add(
    "years across and months down",
    "Month,2001,2002\n" + lines("{},{},{}", MONTHS, wave(12), wave(12, 40)),
    "2001-01",
    {"value": wave(12) + wave(12, 40)},
)
add(
    "USGS",
    "# A gauge\n#\nagency_cd\tsite_no\tdatetime\ttz_cd\t7_00060\t7_00060_cd\n5s\t15s\t20d\t6s\t"
    "14n\t10s\n"
    + lines(
        "USGS\t0123\t2021-11-07 0{}:00\t{}\t{}\tP",
        [0, 1, 1, 2, 3],
        ["EDT", "EDT", "EST", "EST", "EST"],
        [40, 41, "Ice", 43, 44],
    ),
    "2021-11-07 00:00:00-04:00",
    {"7_00060": [40, 41, _, 43, 44]},
    timezone="America/New_York",
)

# Official statistics

add(
    "World Bank",
    '"Data Source","Indicators",\n\n"Last Updated Date","2020-01-01",\n\n'
    '"Country Name","Country Code","Indicator Name","1960","1961","1962","1963",\n'
    ',,,-,-,-,-,\n"Aland","ALA","GDP","","","","",\n"Bay, The","BAY","GDP","","2.5","","3",\n'
    '"Cor","COR","GDP","1","2","4","",\n',
    "1960",
    {"Bay, The": ("1961", [2.5, _, 3]), "Cor": [1, 2, 4]},
)
add(
    "World Bank DataBank",
    "Series Name,Series Code,Country Name,Country Code,2001 [YR2001],2002 [YR2002],2003 [YR2003]\n"
    "GDP,G,Aland,ALA,1,..,3\nGDP,G,Cor,COR,4,5,6\nPeople,P,Aland,ALA,7,8,9.5\n"
    "People,P,Cor,COR,..,2,1\n"
    ",,,,,,\n,,,,,,\nData from database: Indicators,,,,,,\nLast Updated: 01/30/2024,,,,,,\n",
    "2001",
    {
        "GDP, Aland": [1, _, 3],
        "GDP, Cor": [4, 5, 6],
        "People, Aland": [7, 8, 9.5],
        "People, Cor": ("2002", [2, 1]),
    },
)
add(
    "Eurostat TSV",
    "unit,sex,geo\\time\t2020M03 \t2020M02 \t2020M01 \t2019 \nPC,F,AA\t: c\t5.4 ep\t5.1 \t9 \n"
    "PC,M,AA\t7.9 p\t: \t7.7 b\t9 \n",
    "2020-01",
    {"F": [5.1, 5.4], "M": [7.7, _, 7.9]},
)
add(
    "Eurostat SDMX",
    "DATAFLOW,LAST UPDATE,freq,geo,TIME_PERIOD,OBS_VALUE,OBS_FLAG\n"
    + lines(
        "E:X(1.0),14/03/24 23:00:00,S,{},{},{},{}",
        "AAABBB",
        ["2020-S1", "2020-S2", "2021-S1"] * 2,
        wave(6),
        ["", "p", "", "e", "", ""],
    ),
    "2020-01",
    {"A": wave(6)[:3], "B": wave(6)[3:]},
)
add(
    "OECD",
    '"LOCATION","SUBJECT","FREQUENCY","TIME","Value","Flag Codes"\n"AUS","TOT","A","2020",9,\n'
    + lines('"{}","TOT","Q","2020-Q{}",{},', ["AUS"] * 3 + ["AUT"] * 2, [1, 2, 3, 2, 3], Y),
    "2020Q1",
    {"AUS": Y[:3], "AUT": ("2020Q2", Y[3:])},
)
add(
    "IMF WEO",
    "WEO Country Code\tISO\tUnits\t1980\t1981\t1982\tEstimates Start After\n"
    "512\tAAA\tIndex\tn/a\t1,234.567\t1,300.100\t1981\n914\tBBB\tIndex\t2.500\t--\t3.125\t1982\n"
    "\nA Fund, Outlook Database, April 2024\n",
    "1980",
    {"AAA": ("1981", [1234.567, 1300.1]), "BBB": [2.5, _, 3.125]},
)
add(
    "BLS flat file",
    "series_id  \tyear\tperiod\t  value\tfootnote_codes\n"
    + lines("CU00  \t{}\tM{:02}\t  {}\t", [2019, 2019, 2019, 2020, 2020], [11, 12, 13, 1, 2], Y),
    "2019-11",
    {"value": Y[:2] + Y[3:]},
)
add(
    "BLS grid",
    f"Series Id:,CU00\nBase Period:,1982-84=100\nYears:,2019 to 2020\n\n"
    f"Year,{','.join(MONTHS)},HALF1,HALF2\n"
    + grid(",", [2019, 2020], [*wave(12), 1, 2, 3, "4(P)", *[""] * 12]),
    "2019-01",
    {"value": [*wave(12), 3, 4]},
)
add(
    "ONS",
    '"Title","Output"\n"CDID","ABCD"\n"PreUnit",""\n"Release date","13-02-2003"\n'
    '"Important notes",\n"2001","99.5"\n' + lines('"2001 Q{}","{}"', range(1, 5), Y),
    "2001Q1",
    {"Output": Y[:4]},
)
add(
    "FRED",
    "observation_date,DGS10\n" + lines("2020-01-{},{}", DAYS, [1.5, ".", 1.7, "", 2]),
    "2020-01-13",
    {"DGS10": [1.5, _, 1.7, _, 2]},
)
add(
    "FRED-QD",
    "sasdate,GDP,PCE\nfactors,0,1\ntransform,5,5\n"
    + lines("{}/1/{},{},{}", [3, 6, 9, 12, 3], [1959] * 4 + [1960], Y, Z)
    + ",,\n",
    "1959-03-01",
    {"GDP": Y, "PCE": Z},
)
add(
    "ECB rates",
    "Date,USD,CYP,\n" + lines("2020-01-{},{},N/A,", DAYS[::-1], Y),
    "2020-01-13",
    {"USD": Y[::-1]},
)
add(
    "ECB portal",
    '"DATE","TIME PERIOD","HICP (ICP.M.U2)"\n'
    + lines('"2020-0{}-{}","2020{}","{}"', range(1, 6), [31, 29, 31, 30, 31], MONTHS, Y),
    "2020-01-31",
    {"HICP (ICP.M.U2)": Y},
)
add(
    "Bundesbank",
    ";BBK01.X;BBK01.X_FLAGS\n;Ein Zins;\nEinheit;% p.a.;\nDezimalstellen;2;\n"
    "Stand vom;01.02.2020 10:00:00 Uhr;\n"
    "1999-01;1,16;\n1999-02;.;Kein Wert\n1999-03;1,09;\n1999-04;1,07;\n;Bemerkung: neu;\n",
    "1999-01",
    {"BBK01.X": [1.16, _, 1.09, 1.07]},
)
add(
    "Statistics Canada",
    '"REF_DATE","GEO","UOM_ID","VECTOR","COORDINATE","VALUE","STATUS","DECIMALS"\n'
    + lines(
        '"{}","{}","223","v{}","1.{}","{}","","0"',
        np.repeat(["2000/2001", "2001/2002", "2002/2003"], 2),
        ["East", "West"] * 3,
        "121212",
        "121212",
        wave(6),
    ),
    "2000",
    {"East": wave(6)[::2], "West": wave(6)[1::2]},
)
add(
    "Our World in Data",
    "Entity,Code,Year,Life expectancy\n"
    + lines("Africa,,{},{}", range(1950, 1955), Y)
    + lines("Chad,TCD,{},{}", range(1952, 1957), Z),
    "1950",
    {"Africa": Y, "Chad": ("1952", Z)},
)
add(
    "FAOSTAT",
    "Area Code,Area,Item Code,Item,Unit,Y1961,Y1961F,Y1962,Y1962F,Y1963,Y1963F\n"
    "2,Aland,15,Wheat,t,1,A,2,E,3.5,A\n2,Aland,27,Rice,t,,M,5,A,6,A\n"
    "3,Cor,15,Wheat,t,7,A,8,A,9,I\n",
    "1961",
    {"Aland, Rice": ("1962", [5, 6]), "Aland, Wheat": [1, 2, 3.5], "Cor, Wheat": [7, 8, 9]},
)
add(
    "seasons",
    "Season,Tonnes\n" + lines("{},{}", ["1998/99", "1999/00", "2000/01", "2001/02", "2002/03"], Y),
    "1998",
    {"Tonnes": Y},
)
add(
    "year and quarter",
    "Quarter,Year,GDP\n"
    + lines("{},{},{}", [3, 4, 1, 2, 3], [2000] * 2 + [2001] * 3, Y)
    + "Total,,62\n",
    "2000Q3",
    {"GDP": Y},
)
add(
    "year and week",
    "YEAR,WEEK,ILI\n" + lines("{},{},{}", [2020] * 2 + [2021] * 3, [52, 53, 1, 2, 3], Y),
    "2020-W52",
    {"ILI": Y},
)
add(
    "quarters across",
    "Year,Q1,Q2,Q3,Q4,Total\n2000,1,2,3,5,11\n2001,6,7,,,13\n",
    "2000Q1",
    {"value": [1, 2, 3, 5, 6, 7]},
)

# Wide collections

add(
    "JHU",
    "Province/State,Country/Region,Lat,Long,1/30/20,1/31/20,2/1/20\n,Aland,33.9,67.7,0,1,3\n"
    "North,Cor,-35.4,149.0,0,0,2\nSouth,Cor,-33.8,151.2,4,4,5\n",
    "2020-01-30",
    {"Aland": [0, 1, 3], "North, Cor": [0, 0, 2], "South, Cor": [4, 4, 5]},
)
add(
    "Zillow",
    "RegionID,SizeRank,RegionName,StateName,2000-01-31,2000-02-29,2000-03-31\n"
    '102,0,Nation,,1.5,2.5,3\n394,1,"Town, NY",NY,,5,6\n',
    "2000-01-31",
    {"Nation": [1.5, 2.5, 3], "Town, NY": ("2000-02-29", [5, 6])},
)
add(
    "Living Planet",
    "ID,Binomial,Latitude,Longitude,X1950,X1951,X1952,X1953,Managed\n"
    "1,Ursa_major,50.1,-3.2,NULL,12,NULL,15,0\n2,Ursa_major,50.1,-3.2,7,8,NULL,NULL,1\n"
    "5,Leo_minor,1.5,36,3,4,5,9,0\n",
    "1950",
    {"1": ("1951", [12, _, 15]), "2": [7, 8], "5": [3, 4, 5, 9]},
)
add(
    "M4",
    '"V1","V2","V3","V4","V5"\n"Y1","5","7","6","9"\n"Y2","20","19",,\n',
    "1",
    {"Y1": [5, 7, 6, 9], "Y2": [20, 19]},
)
add(
    "M5",
    f"id,store_id,{','.join(f'd_{day}' for day in range(1, 1602))}\n"
    + lines("{},CA_1,{}", "ab", [",".join(map(str, wave(1601, level))) for level in (10, 40)]),
    "1",
    {"a": wave(1601), "b": wave(1601, 40)},
)

# Electricity

add(
    "ENTSO-E in autumn",
    '"MTU (CET/CEST)","Day-ahead Price [EUR/MWh]","Currency","BZN|XX"\n'
    + lines(
        '"31.10.2021 0{}:00 - 31.10.2021 0{}:00","{}","EUR"', [0, 1, 2, 2, 3], [1, 2, 3, 3, 4], Y
    ),
    "2021-10-31 00:00:00+02:00",
    {"Day-ahead Price [EUR/MWh]": Y},
)
add(
    "ENTSO-E's new spelling",
    '"MTU (CET/CEST)","Area","Price"\n'
    + lines(
        '"30/03/2025 {} - 30/03/2025 {}","BZN|XX","{}"',
        ["00:00:00", "01:00:00 (CET)", "03:00:00 (CEST)", "04:00:00"],
        ["01:00:00", "03:00:00 (CEST)", "04:00:00", "05:00:00"],
        Y,
    ),
    "2025-03-30 00:00:00+01:00",
    {"Price": Y[:4]},
)
add(
    "Nord Pool in spring",
    "Prices in EUR/MWh;;\nData was last updated 01-11-2021;;\n;Hours;SYS\n"
    + lines("28-03-2021;0{}\xa0-\xa00{};{}", range(5), range(1, 6), ["1,5", "2,5", "", "3", "4"]),
    "2021-03-28 00:00:00+01:00",
    {"SYS": [1.5, 2.5, 3, 4]},
    timezone="Europe/Berlin",
)
add(
    "OMIE with 25 hours",
    "MARGINALPDBC;\n" + lines("2021;10;31;{};{};", range(1, 26), wave(25)) + "*\n",
    "2021-10-31 00:00:00+02:00",
    {"column5": wave(25)},
    timezone="Europe/Berlin",
)
add(
    "OMIE with 23 hours",
    "Fecha;Hora;Precio;\n"
    + lines(
        "{}/03/2021;{};{};", [28] * 23 + [29] * 24, [*range(1, 24), *range(1, 25)], range(100, 147)
    ),
    "2021-03-28 00:00:00+01:00",
    {"Precio": list(range(100, 147))},
    timezone="Europe/Berlin",
)
add(
    "ERCOT",
    "DeliveryDate,HourEnding,Price,DSTFlag\n"
    + lines("11/07/2021,{:02}:00,{},{}", [1, 2, *range(2, 25)], wave(25), "NNY" + "N" * 22),
    "2021-11-07 00:00:00-04:00",
    {"Price": wave(25)},
    timezone="America/New_York",
    date_order="mdy",
)
add(
    "IESO",
    "\\\\Hourly Demand Report,,\n\\\\For 2021,,\nDate,Hour,Interval,Demand\n"
    + lines("2021-01-01,{},{},{}", np.repeat(range(1, 25), 4), [1, 2, 3, 4] * 24, wave(96)),
    "2021-01-01 00:00:00",
    {"Demand": wave(96)},
)
add(
    "Elexon",
    "SETTLEMENT_DATE,SETTLEMENT_PERIOD,ND\n"
    + lines("0{}-JAN-2021,{},{}", [1] * 48 + [2], [*range(1, 49), 1], wave(49)),
    "2021-01-01 00:00:00",
    {"ND": wave(49)},
)
add(
    "SMARD",
    "Datum;Anfang;Ende;Last [MWh]\n"
    + lines("13.01.2021;00:{};00:{};{}", ["00", 15, 30], [15, 30, 45], ["11.234,5", "-", "10.900"]),
    "2021-01-13 00:00:00",
    {"Last [MWh]": [11234.5, _, 10900]},
)
add(
    "hours across",
    f"date,{','.join(f'H{hour}' for hour in range(1, 25))}\n"
    + grid(",", ["2021-01-01", "2021-01-02"], wave(48)),
    "2021-01-01 00:00:00",
    {"value": wave(48)},
)

# Markets, programs and loggers

add(
    "Google Trends",
    "Category: All categories\n\nMonth,tea: (Worldwide)\n"
    + lines("2020-0{},{}", range(1, 6), ["<1", "<1", "<1", 2, 100]),
    "2020-01",
    {"tea: (Worldwide)": [_, _, _, 2, 100]},
)
add(
    "yfinance",
    "Price,Close,Close\nTicker,AAA,BBB\nDate,,\n" + lines("2020-01-{},{},{}", DAYS, Y, Z),
    "2020-01-13",
    {"Close AAA": Y, "Close BBB": Z},
)
add(
    "Kenneth French",
    "This file was made from the 202401 database.\nThe rate is from A, B and C.\n\n,Mkt-RF,SMB\n"
    + lines("19260{},  {},  {}", range(5, 10), Y, [1.5, -99.99, 2, -1.2, 0.3])
    + "\n Annual Factors: January-December \n,Mkt-RF,SMB\n  1927,  29.4,  -2.0\n"
    "  1928,  35.3,  4.5\n\nCopyright 2024 Someone\n",
    "1926-05",
    {"Mkt-RF": Y, "SMB": [1.5, _, 2, -1.2, 0.3]},
)
add(
    "pandas with row numbers",
    ",date,y\n" + lines("{},2020-01-{},{}", [0, 1, 4, 7, 8], DAYS, Y),
    "2020-01-13",
    {"y": Y},
)
add("pandas without times", ",a,b\n" + lines("{},{},{}", range(5), Y, Z), "1", {"a": Y, "b": Z})
add(
    "pandas without names",
    ",0,1\n" + lines("2020-01-{},{},{}", DAYS, Y, Z),
    "2020-01-13",
    {"0": Y, "1": Z},
)
add("pandas with years", ",y\n" + lines("{},{}", range(2005, 2000, -1), Y), "2001", {"y": Y[::-1]})
add(
    "pandas with weeks",
    ",y\n" + lines("2021-01-{:02}/2021-01-{},{}", [4, 11, 18], [10, 17, 24], Y),
    "2021-01-04",
    {"y": Y[:3]},
)
add("R write.csv", '"","x"\n' + lines('"{}",{}', range(1, 6), Y), "1", {"x": Y})
add(
    "R write.table",
    '"a" "b"\n' + lines('"2020-01-{}" {} {}', DAYS, Y, Z),
    "2020-01-13",
    {"a": Y, "b": Z},
)
add(
    "Rdatasets",
    "rownames,time,value\n" + lines("{},{},{}", range(1, 6), 1949 + np.arange(5) / 12, Y),
    "1949-01",
    {"value": Y},
)
add("NumPy savetxt", "# t y\n" + lines("{:.3e} {:.3e}", np.arange(5) / 2, Y), "0.0", {"y": Y})
add(
    "Campbell TOA5",
    '"TOA5","Hill","CR1000","1234","Std.32"\n"TIMESTAMP","RECORD","AirT"\n"TS","RN","Deg C"\n'
    '"","","Avg"\n'
    + lines('"2020-01-01 00:{}0:00",{},{}', range(5), range(70, 75), [1.5, '"NAN"', 2, 3, 2.5]),
    "2020-01-01 00:00:00",
    {"AirT": [1.5, _, 2, 3, 2.5]},
)
add(
    "HOBO",
    '"Plot Title: 123"\n"#","Date Time, GMT-05:00","Temp, °C (LGR S/N: 123)","Stopped"\n'
    + lines(
        "{},01/13/20 01:{} PM,{},{}",
        range(1, 6),
        ["03:01", "12:59", "23:00", "43:02", "53:00"],
        Y,
        ["", "", "", "", "Logged"],
    ),
    "2020-01-13 13:03:00",
    {"Temp, °C (LGR S/N: 123)": [*Y[:3], _, *Y[3:]]},
)
add(
    "HTML",
    "<html><style>td {}</style><table><tr><th colspan=3>Prices &amp; more</tr>"
    "<tr><th>Area<th>Year<th>Price"
    "<tr><td rowspan=2>N<td>2001<td><b>1,5</b><tr><td>2002<td>2,"
    "5<tr><td rowspan=2>S<td>2001<td>3<tr><td>2002<td>&nbsp;4</table>",
    "2001",
    {"N": [1.5, 2.5], "S": [3, 4]},
)

# Plain files that resemble one of those

add(
    "one column",
    "flow\n" + lines("{}", [1990, 2010, 1875, 2044, 1999]),
    "1",
    {"flow": [1990, 2010, 1875, 2044, 1999]},
)
add("decimal commas in one column", "y\n1,5\n2,25\n3\n", "1", {"y": [1.5, 2.25, 3]})
add("no header", "1.5,7\n2.5,9\n2,8\n", "1", {"column1": [1.5, 2.5, 2], "column2": [7, 9, 8]})
add(
    "values that count",
    "a,b,c,d\n1,2,3,4\n5,3,8,1\n2,9,4,7\n",
    "1",
    {"a": [1, 5, 2], "b": [2, 3, 9], "c": [3, 8, 4], "d": [4, 1, 7]},
)
add(
    "values like years",
    "year,a,b\n2001,2002,2003\n2002,1990,2100\n2003,2050,1800\n",
    "2001",
    {"a": [2002, 1990, 2050], "b": [2003, 2100, 1800]},
)
add(
    "stations like years",
    "date,2001,2002\n" + lines("2020-01-{},{},{}", DAYS, Y, Z),
    "2020-01-13",
    {"2001": Y, "2002": Z},
)
add(
    "nines that are data",
    "t,a,b\n" + lines("{},{},{}", range(1, 6), [95, 99, 104, 99, 90], [-99, 40, -130, 7, -1]),
    "1",
    {"a": [95, 99, 104, 99, 90], "b": [-99, 40, -130, 7, -1]},
)
add(
    "names like parts of a date",
    "date,min,mm,NO,Index\n"
    + lines("2020-01-{},{},{},{},{}", DAYS, [3, 5, 2, 7, 4], Y, Z, range(100, 105)),
    "2020-01-13",
    {"min": [3, 5, 2, 7, 4], "mm": Y, "NO": Z, "Index": list(range(100, 105))},
)
add(
    "numbered stores and items",
    "date,store,item,sales\n"
    + lines(
        "2020-01-{},{},{},{}",
        np.repeat([13, 14], 4),
        [1, 1, 2, 2] * 2,
        [1, 2] * 4,
        [5, 6, 7, 8, 6, 5, 8, 9],
    ),
    "2020-01-13",
    {"1, 1": [5, 6], "1, 2": [6, 5], "2, 1": [7, 8], "2, 2": [8, 9]},
)

# Cells that are blank, merged or stacked

YEARS = range(2001, 2006)
add(
    "a blank under a header that is one name short",
    "       a     b     c\n2001        2.5   3.5\n2002  4.5   5.5   6.5\n2003  7.5         9.5\n",
    "2001",
    {"a": [_, 4.5, 7.5], "b": [2.5, 5.5, _], "c": [3.5, 6.5, 9.5]},
)
add(
    "a merged year",
    "Year,Qtr,y\n"
    + lines("{},{},{}", [2001, "", 2002, "", ""], ["III", "IV", "I", "II", "III"], Y),
    "2001Q3",
    {"y": Y},
)
add(
    "years above quarters",
    ",2001,,2002,,\n,Q3,Q4,Q1,Q2,Q3\n" + grid(",", ["A", "B"], Y + Z),
    "2001Q3",
    {"A": Y, "B": Z},
)
add(
    "a title with a year above the months",
    f"Base,1990\nYear,{','.join(MONTHS)}\n" + grid(",", [1950, 1951], wave(24)),
    "1950-01",
    {"value": wave(24)},
)
for years, first in (([1951, 1952], "1950-10"), (["1951/52", "1952/53"], "1951-10")):
    add(
        f"October to September of {years[0]}",
        f"Year,{','.join(MONTHS[9:] + MONTHS[:9])}\n" + grid(",", years, wave(24)),
        first,
        {"value": wave(24)},
    )
add(
    "months by their initials",
    f"Year,{','.join('JFMAMJJASOND')}\n" + grid(",", [1950, 1951], wave(24)),
    "1950-01",
    {"value": wave(24)},
)
add(
    "a header and units that recur",
    "".join(
        "site,date,y\n5s,20d,14n\n" + lines(f"{site},2020-01-{{}},{{}}", DAYS, values)
        for site, values in ((11, Y), (12, Z))
    ),
    "2020-01-13",
    {"11": Y, "12": Z},
)
add(
    "a header with a name twice that recurs",
    "Year y Year\n2001 1.5 2001\n2002 2.5 2002\nYear y Year\n2003 4.5 2003\n",
    "2001",
    {"y": [1.5, 2.5, 4.5]},
)

# Other spellings

for names in ("År,Månad", "年,月", "Y,M"):
    add(names, f"{names},y\n" + lines("2001,{},{}", range(1, 6), Y), "2001-01", {"y": Y})
for clocks in (["00.00.00", "00.30.00", "01.00.00"], [0, 30, 100]):
    add(
        f"a clock such as {clocks[1]}",
        "Date;Time;y\n" + lines("13/03/2021;{};{}", clocks, Y),
        "2021-03-13 00:00:00",
        {"y": Y[:3]},
    )
add("footnotes on years", "Year,y\n2001,3\n2002*,5\n2003 (p),4\n", "2001", {"y": [3, 5, 4]})
add("trimesters", "t;y\n2001-T4;3\n2002-T1;5\n", "2001Q4", {"y": [3, 5]})
add(
    "comments after a percent sign, in prose with numbers",
    "% One remark\n% and another\nThe scale of the 1999 survey is used\n\n"
    + lines("{} {}", YEARS, Y),
    "2001",
    {"column2": Y},
)
add(
    "maturities as names",
    "Date,1 Mo,10\n" + lines("2020-01-{},{},{}", DAYS, Y, Z),
    "2020-01-13",
    {"1 Mo": Y, "10": Z},
)
add(
    "a flag on every value",
    "geo\\time\t2002 \t2001 \nAA\t1.5 p\t2.5 e\nBB\t3.5 p\t4.5 e\n",
    "2001",
    {"AA": [2.5, 1.5], "BB": [4.5, 3.5]},
)
add(
    "a logger's last row",
    "stamp,y,event\n"
    + lines("2020-01-13 10:{}0:00,{},", range(5), Y)
    + "2020-01-13 10:44:13,,Stop\n",
    "2020-01-13 10:00:00",
    {"y": Y},
)

# Numbers that are keys, marks or data

add(
    "depths as keys",
    "year,y,depth\n" + lines("{},{},0.5", YEARS, Y) + lines("{},{},1.5", YEARS, Z),
    "2001",
    {"0.5": Y, "1.5": Z},
)
add(
    "a count, a source and a quality code",
    "n,SOUID,year,TG,Q_TG,Station\n"
    + lines("{},{},{},{},{},{}", range(1, 6), [7, 7, 7, 8, 8], YEARS, Y, [0, 0, 1, 0, 0], Z),
    "2001",
    {"TG": Y, "Station": Z},
)
add(
    "sentinels that are round, or nearly all",
    "year,a,b\n" + lines("{},{},{}", YEARS, [2, -200, 3, -200, 5], [4.5, *[-999] * 4]),
    "2001",
    {"a": [2, _, 3, _, 5], "b": [4.5, _, _, _, _]},
)
add(
    "a peak of 99, and frost",
    "year,a,b\n"
    + lines("{},{},{}", range(2001, 2007), [3, 9, 40, 99, 44, 8], [3, -1, 0, 5, -1, 7]),
    "2001",
    {"a": [3, 9, 40, 99, 44, 8], "b": [3, -1, 0, 5, -1, 7]},
)
