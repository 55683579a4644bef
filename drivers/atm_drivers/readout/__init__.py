"""Turn a charge sensor's signal into a bit, and calibrate the threshold for it."""

from atm_drivers.readout.discriminator import Discriminator
from atm_drivers.readout.histogram import fit_histogram, fit_values
from atm_drivers.readout.prepared import compare_prepared
from atm_drivers.readout.result import Threshold

__all__ = ["Discriminator", "Threshold", "compare_prepared", "fit_histogram", "fit_values"]
