"""The paths of the APIs that the load tests call, spelt as the specifications have them."""

BSF = "/nbsf-management/v1"
BINDINGS = f"{BSF}/pcfBindings"
BSF_SUBSCRIPTIONS = f"{BSF}/subscriptions"
PFD = "/nnef-pfdmanagement/v1"
POLICIES = "/npcf-bdtpolicycontrol/v1/bdtpolicies"
APP_SESSIONS = "/npcf-policyauthorization/v1/app-sessions"
ADMIN = "/admin/v1"


def transactions_of(af: str) -> str:
    """The path of one AF's PFD transactions."""
    return f"/3gpp-pfd-management/v1/{af}/transactions"
