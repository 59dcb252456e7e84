from enum import IntEnum

class LossCode(IntEnum):
    SQUARED = 0
    HUBER = 1
    BISQUARE = 2
    BISQUARE_WEIGHTS = 3
    POWER = 4
    LOGIT = 5
    PROBIT = 6
    CLOGLOG = 7
    POISSON = 8
    GAMMA_LOG = 9
    GAMMA_INVERSE = 10
    GAUSSIAN_LOG = 11
    BINOMIAL_LOG = 12
    POISSON_IDENTITY = 13
    GAMMA_IDENTITY = 14
    GIVEN = 15
