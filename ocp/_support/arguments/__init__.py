"""Checks on the numbers and objects that users pass."""

from ocp._support.arguments._arrays import (
    Array,
    Indices,
    Mask,
    assign,
    choice,
    count,
    finite_array,
    instance,
    number,
    partial_vector,
    positive,
    probability,
    semidefinite,
    several,
    vector,
)
from ocp._support.arguments._keys import checked_date, checked_value, leaves, suggestion, with_values
from ocp._support.arguments._quantities import refuse_units
