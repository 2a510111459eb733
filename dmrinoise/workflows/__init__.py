"""Files in, files out: the work that each command orders.

A workflow takes a frozen request (``requests.py``) and a ``Reporter`` for its messages. It opens
and checks the inputs, plans the outputs, computes, and writes. Nothing here knows Click or rich.
"""
