"""The irsctl wire protocol: specification, codec, firmware and test vectors.

Private: programs import `irsctl` only.
"""

__all__: list[str] = []
