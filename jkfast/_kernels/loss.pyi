from enum import IntEnum

class Kind(IntEnum):
    SQUARED = 0
    HUBER = 1
    BISQUARE = 2
    POWER = 3
    LOGIT = 4
    PROBIT = 5
    CLOGLOG = 6
    POISSON = 7
    GAMMA_LOG = 8
    GAMMA_INVERSE = 9
    GAUSSIAN_LOG = 10
