"""Multiple shooting for the nominal problem."""

from ocp.transcriptions.shooting._method import MultipleShooting
from ocp.transcriptions.shooting._solve import is_reference
