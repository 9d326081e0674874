"""The earlier name of `link_fit.fit_link`."""

from irsctl_calibration.fit.link_fit import fit_link

fit_amplitudes = fit_link
