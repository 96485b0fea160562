from keldyshtwa.sites.spin import SPIN, SpinHalf

SPHERE = SpinHalf(SPIN)
