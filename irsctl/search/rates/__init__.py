"""The sum-rate solvers on a bench, with one transmit antenna or several."""
