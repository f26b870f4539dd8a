//! Each way of saving an input reads like the clean file.
