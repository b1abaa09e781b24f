from jenkf.errors import SamplerError, SamplerWarning

__all__ = ["SamplerError", "SamplerWarning"]
