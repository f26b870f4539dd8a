//! The service's own error, and the status of each kind. It need not be a `std::error::Error`.

use axum::{
    Json,
    http::StatusCode,
    response::{IntoResponse, Response},
};
use cortado::ErrorKind;
use serde_json::json;

#[derive(Clone)]
pub enum Failure {
    Revoked,
    NotFound,
    /// The database or the exchange failed.
    Origin(String),
    /// The cache refused a load or gave up on it, or a `write_with` or `Loader` failed.
    Cache(cortado::Error),
}

impl IntoResponse for Failure {
    fn into_response(self) -> Response {
        let (status, error) = match self {
            Self::Revoked => (StatusCode::FORBIDDEN, "revoked".to_owned()),
            Self::NotFound => (StatusCode::NOT_FOUND, "not found".to_owned()),
            Self::Origin(error) => (StatusCode::BAD_GATEWAY, error),
            Self::Cache(error) => {
                // A client can then tell "try again later" from an origin that is broken.
                let status = match error.kind() {
                    ErrorKind::Overloaded => StatusCode::SERVICE_UNAVAILABLE,
                    ErrorKind::Timeout => StatusCode::GATEWAY_TIMEOUT,
                    _ => StatusCode::BAD_GATEWAY,
                };
                // Without `#` it would leave out the loader's message.
                (status, format!("{error:#}"))
            }
        };
        (status, Json(json!({ "error": error }))).into_response()
    }
}

impl From<cortado::Error> for Failure {
    fn from(error: cortado::Error) -> Self {
        Self::Cache(error)
    }
}

impl From<sqlx::Error> for Failure {
    fn from(error: sqlx::Error) -> Self {
        Self::Origin(error.to_string())
    }
}

impl From<reqwest::Error> for Failure {
    fn from(error: reqwest::Error) -> Self {
        Self::Origin(error.to_string())
    }
}
