"""Which codec a domain's actions take."""

from jaxupo.actions.box import BoxCodec
from jaxupo.actions.codec import Codec
from jaxupo.actions.factored import FactoredCodec
from jaxupo.actions.listed import ListedCodec
from jaxupo.problem.domain import Domain
from jaxupo.problem.spaces import is_factored


def codec_of(domain: Domain) -> Codec:
    return ListedCodec(domain) if domain.action_space is None else space_codec(domain)


def space_codec(domain: Domain) -> BoxCodec:
    """For a domain with an `action_space`."""
    return (FactoredCodec if is_factored(domain.action_space) else BoxCodec)(domain)
