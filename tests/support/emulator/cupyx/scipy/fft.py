import scipy.fft
from cupy._array import device_function

fft, ifft, rfft, irfft = (device_function(getattr(scipy.fft, name)) for name in ("fft", "ifft", "rfft", "irfft"))
