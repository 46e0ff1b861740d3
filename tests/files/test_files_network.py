"""A net's JSON is read as pandapower reads it, though its blank tables are passed over."""

import pandapower as pp
import pandas as pd
from grids import feeder

from pp_expansion.files.network import read_network


def test_tables_without_rows_keep_their_columns_and_dtypes(tmp_path):
    net = feeder()
    net.sgen["owner"] = pd.Series(dtype=object)
    net.storage["p_mw"] = net.storage.p_mw.astype("float32")
    del net.shunt["name"]
    pp.to_json(net, str(tmp_path / "net.json"))
    expected, read = pp.from_json(str(tmp_path / "net.json")), read_network(tmp_path / "net.json")
    assert "owner" in read.sgen and list(read) == list(expected)
    for name, table in expected.items():
        if isinstance(table, pd.DataFrame):
            pd.testing.assert_frame_equal(read[name], table, obj=name)
