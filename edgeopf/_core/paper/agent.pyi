from edgeopf._core.agent import Agent

DEFAULT_PENALTY: float

class PaperAgent(Agent): ...
