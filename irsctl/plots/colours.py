"""The colours of figures and of the live views."""

# Okabe and Ito's palette, which stays distinct with the common kinds of colour blindness.
COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000", "#999999")
GREY = "#666666"
READING, FAULT, BEST = COLOURS[0], COLOURS[1], COLOURS[4]

_DARKEST, _LIGHTEST = (0x12, 0x35, 0x5B), (0xFB, 0xE0, 0x7A)


def colour(index: int) -> str:
    return COLOURS[index % len(COLOURS)]


def state_colours(bits: int) -> list[tuple[int, int, int]]:
    """Red, green and blue of each state. Lightness rises with the state, so they survive in grey."""
    last = 2**bits - 1
    red, green, blue = (
        [round(dark + (light - dark) * state / last) for state in range(last + 1)]
        for dark, light in zip(_DARKEST, _LIGHTEST, strict=True)
    )
    return list(zip(red, green, blue, strict=True))
