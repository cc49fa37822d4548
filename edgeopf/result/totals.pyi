from edgeopf._core.packed import Packed
from edgeopf.view import Answer, Status, View

class Totals:
    status: Status
    objective: float
    iterations: int
    messages: int
    bytes: int
    hops: int
    has_remarks: bool
    def __init__(self, views: Packed[View], answers: Packed[Answer]) -> None: ...

def as_reported(answers: Packed[Answer], base_mva: float) -> Packed[Answer]: ...
def have_same_elements(views: Packed[View], others: Packed[View]) -> bool: ...
