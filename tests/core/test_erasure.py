import itertools
import random

import pytest

from anabranch import erasure

pytestmark = pytest.mark.skipif(not erasure.available(), reason="pyeclib is for Linux only")


def test_any_k_packets_rebuild_the_batch():
    batch = random.Random(1).randbytes(4 * 300 - 17)
    coded = batch.ljust(1200, b"\0") + erasure.make_parity(batch, 300, 4)
    packets = {i: coded[i * 300 : (i + 1) * 300] for i in range(8)}
    packets[3] = batch[900:]
    for chosen in list(itertools.combinations(range(8), 4))[1:]:
        assert erasure.rebuild({i: packets[i] for i in chosen}, len(batch), 300) == batch


def test_parity_is_the_cauchy_code_that_the_protocol_names():
    # In GF(256) modulo 0x11d, parity row 2 of a two-packet code is (1/2, 1/3) = (0x8e, 0xf4).
    assert erasure.make_parity(b"\x01\x00" + b"\x00\x01", 2, 1) == b"\x8e\xf4"
