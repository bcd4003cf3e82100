"""Burns, epochs and guidance designed on a continuous sigma-point map (Martinelli et al.)."""

from ocp.transcriptions.unscented._method import UnscentedGuidance
