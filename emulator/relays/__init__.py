"""Links as relays on loopback, in real time and without root.

`server.py` listens on one port for each link and forwards to one address. TCP bytes are held until
the link model says that they arrive (`bottleneck.py`, `delay_line.py`). UDP datagrams share the
same queue, and can also be lost (`nat.py`). `timing.py` holds a scene at its start, and makes its
resets.
"""
