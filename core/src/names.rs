//! Enums whose variants users write as words, in flags, configuration and model files.

use anyhow::{Result, anyhow};
use std::fmt::Display;

/// Finds the choice that is written `text`. The error lists them all.
pub fn parse<T: Display + Copy>(what: &str, choices: &[T], text: &str) -> Result<T> {
    let names: Vec<String> = choices.iter().map(T::to_string).collect();
    let found = names.iter().position(|name| name == text);
    found
        .map(|index| choices[index])
        .ok_or_else(|| anyhow!("{text:?} is not {what}; choose one of {}", names.join(", ")))
}

/// Gives a type that has `name` the traits `Display`, `FromStr` and `Serialize`.
#[macro_export]
macro_rules! written_as_name {
    ($name:ident, $what:literal, $choices:expr) => {
        impl std::fmt::Display for $name {
            fn fmt(&self, formatter: &mut std::fmt::Formatter) -> std::fmt::Result {
                formatter.pad(self.name())
            }
        }

        impl std::str::FromStr for $name {
            type Err = anyhow::Error;

            fn from_str(text: &str) -> anyhow::Result<Self> {
                $crate::names::parse($what, $choices, text)
            }
        }

        impl serde::Serialize for $name {
            fn serialize<S: serde::Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
                serializer.serialize_str(self.name())
            }
        }
    };
}

/// Declares an enum with `ALL` and `name`, and writes it as that name.
#[macro_export]
macro_rules! named_enum {
    ($(#[$doc:meta])* $name:ident, $what:literal { $($(#[$note:meta])* $variant:ident = $text:literal),+ $(,)? }) => {
        $(#[$doc])*
        #[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
        pub enum $name {
            $($(#[$note])* $variant),+
        }

        impl $name {
            pub const ALL: &[Self] = &[$(Self::$variant),+];

            pub fn name(self) -> &'static str {
                match self {
                    $(Self::$variant => $text),+
                }
            }
        }

        $crate::written_as_name!($name, $what, Self::ALL);
    };
}
