from rclupp_nb import gallery
from rclupp_nb.algorithms.methods import *
from rclupp_nb.drivers.qr import qr
from rclupp_nb.drivers.svd import svd
from rclupp_nb.drivers.least_squares import lstsq
from rclupp_nb.simulation import Arithmetic
