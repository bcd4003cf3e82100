"""When to burn, how often, and which tracking matters."""

from ocp.scheduling._burns import Moving, Solved
from ocp.scheduling._choice import MOST_BURNS, EpochChoice, Option, choice_of, choose_epochs
from ocp.scheduling._chooser import WORTH_A_BURN, Chooser
from ocp.scheduling._passes import TrackingPass, rank_passes
from ocp.scheduling._rules import Rules
