//! Scripts' named arguments and replies, and the macro that declares them.

use super::codec::Code;
use redis::{Cmd, FromRedisValue, ParsingError, Value};

/// A script, as the Lua that calls it is derived from it.
pub(crate) struct Signature {
    pub name: &'static str,
    pub flags: &'static [Flag],
    /// Each with the name of its reader in `lua/lib/dispatch.lua`.
    pub arguments: &'static [(&'static str, &'static str)],
    /// With no fields, the script's result is passed on as it is.
    pub reply: &'static [&'static str],
}

#[derive(PartialEq, Eq)]
pub(crate) enum Flag {
    /// What it has changed is written back once it returns, and it writes even if that is nothing, so that its caller
    /// can wait for replicas. The other scripts only read, or need to know what their commit did.
    Commits,
    /// Redis refuses it whole when full. The others drain work, and must go on.
    NeedsMemory,
    /// It runs without the marker check, and is given the `meta` key in place of a transaction.
    Unmarked,
    /// It also runs while producers offer again what they hold.
    Settles,
    /// It runs on a partition that is closed.
    Recovers,
}

pub(crate) trait Script {
    const SIGNATURE: &Signature;
    type Reply: FromRedisValue;

    fn write(&self, command: &mut Cmd);
}

pub(crate) trait Argument {
    const READER: &str;

    fn write(&self, command: &mut Cmd);
}

macro_rules! arguments {
    ($($reader:literal, |$value:ident| $args:expr => $($type:ty),*;)*) => {$($(
        impl Argument for $type {
            const READER: &str = $reader;

            fn write(&self, command: &mut Cmd) {
                let $value = self;
                command.arg($args);
            }
        }
    )*)*};
}
arguments! {
    "number", |value| value => u32, u64, usize;
    "flag", |value| value => bool;
    "text", |value| value => String, Vec<u8>;
    "texts", |list| (list.len(), list) => Vec<String>, Vec<Vec<u8>>;
}

impl<C: Code> Argument for C {
    const READER: &str = "number";

    fn write(&self, command: &mut Cmd) {
        command.arg(self.code());
    }
}

/// A number that is absent is false in Lua.
impl<T: Argument> Argument for Option<T> {
    const READER: &str = T::READER;

    fn write(&self, command: &mut Cmd) {
        match self {
            Some(value) => value.write(command),
            None => drop(command.arg("")),
        }
    }
}

/// Stands for the arguments that the caller adds after the declared ones.
pub(crate) struct Rest;

impl Argument for Rest {
    const READER: &str = "rest";

    fn write(&self, _: &mut Cmd) {}
}

/// A field that a script leaves out has its default value.
pub(crate) fn field<T: FromRedisValue + Default>(value: Option<Value>) -> Result<T, ParsingError> {
    value.filter(|value| *value != Value::Nil).map_or(Ok(T::default()), T::from_redis_value)
}

/// Declares scripts. Each is the file `lua/scripts/<name>.lua`, which gets the arguments as a table and returns the
/// reply's fields in one, or else one plain value. Here, both become structs. A field may name a function that converts
/// what the script gave.
macro_rules! scripts {
    ($(
        $(#[$doc:meta])* $type:ident as $name:literal $([$($flag:ident),*])?
        { $($(#[$argument_doc:meta])* $argument:ident: $argument_type:ty,)* }
        -> $reply:ident $(<$item:ty>)?
        $({ $($(#[$field_doc:meta])* $field:ident: $field_type:ty $(= $convert:path)?,)* })?
    )*) => {
        $(
            $(#[$doc])*
            pub(crate) struct $type { $($(#[$argument_doc])* pub $argument: $argument_type,)* }

            impl Script for $type {
                const SIGNATURE: &Signature = &Signature {
                    name: $name,
                    flags: &[$($(Flag::$flag),*)?],
                    arguments: &[$((stringify!($argument), <$argument_type as Argument>::READER),)*],
                    reply: &[$($(stringify!($field),)*)?],
                };
                type Reply = $reply $(<$item>)?;

                fn write(&self, _command: &mut Cmd) {
                    $(Argument::write(&self.$argument, _command);)*
                }
            }

            scripts!(@reply $reply $({ $($(#[$field_doc])* $field: $field_type $(= $convert)?,)* })?);
        )*

        pub(crate) const ALL: &[(&Signature, &str)] = &[$((
            <$type as Script>::SIGNATURE,
            include_str!(concat!(env!("CARGO_MANIFEST_DIR"), "/lua/scripts/", $name, ".lua")),
        ),)*];
    };
    (@reply $reply:ident) => {};
    (@reply $reply:ident { $($(#[$doc:meta])* $field:ident: $type:ty $(= $convert:path)?,)* }) => {
        #[derive(Debug, Clone)]
        #[allow(private_interfaces, reason = "only those with public types leave the crate")]
        pub struct $reply { $($(#[$doc])* pub $field: $type,)* }

        impl FromRedisValue for $reply {
            fn from_redis_value(value: Value) -> Result<Self, ParsingError> {
                let mut values = value.into_sequence().map_err(|_| "not a list")?.into_iter();
                Ok(Self { $($field: $($convert)?(field(values.next())?),)* })
            }
        }
    };
}
pub(crate) use scripts;
