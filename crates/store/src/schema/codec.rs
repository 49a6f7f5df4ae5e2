//! Packed records: the kinds of field, and the macros that declare a layout or a set of codes. Numbers are
//! big-endian.

/// How Lua's `struct` library packs a field.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum Kind {
    /// With its width in bytes.
    Integer(usize),
    Float,
    Flag,
    Bytes(usize),
    /// Ends with a zero byte.
    Text,
    /// Up to 255 bytes, after their length.
    Short,
    /// Up to [`LONG`] bytes, after their length.
    Long,
    /// All that is left of the record.
    Rest,
}

pub(crate) const LONG: usize = 2048;

impl Kind {
    /// The bytes that it takes when empty.
    pub const fn least(self) -> usize {
        match self {
            Self::Integer(width) | Self::Bytes(width) => width,
            Self::Float => size_of::<f64>(),
            Self::Flag | Self::Text | Self::Short => 1,
            Self::Long => size_of::<u16>(),
            Self::Rest => 0,
        }
    }
}

pub(crate) trait Codec {
    type Value;
    const KIND: Kind;

    fn zero() -> Self::Value;
    fn write(value: &Self::Value, out: &mut Vec<u8>);
    /// Takes a value off the front of `input`. `None` if it is cut short or makes no sense.
    fn read(input: &mut &[u8]) -> Option<Self::Value>;
}

macro_rules! integers {
    ($($name:ident: $value:ty, $width:literal;)*) => {$(
        /// A number that is too large is stored as the largest that fits.
        pub(crate) struct $name;

        impl Codec for $name {
            type Value = $value;
            const KIND: Kind = Kind::Integer($width);

            fn zero() -> $value {
                0
            }

            fn write(value: &$value, out: &mut Vec<u8>) {
                let fitting = u64::from(*value).min((1 << (8 * $width)) - 1);
                out.extend_from_slice(&fitting.to_be_bytes()[size_of::<u64>() - $width..]);
            }

            fn read(input: &mut &[u8]) -> Option<$value> {
                input.split_off(..$width)?.iter().fold(0, |number, byte| number << 8 | u64::from(*byte)).try_into().ok()
            }
        }
    )*};
}
integers! { U8: u8, 1; U16: u16, 2; U24: u32, 3; U32: u32, 4; U48: u64, 6; }

macro_rules! codec {
    ($name:ty, $value:ty, $kind:expr, |$v:ident, $out:ident| $write:expr, |$input:ident| $read:expr) => {
        impl Codec for $name {
            type Value = $value;
            const KIND: Kind = $kind;

            fn zero() -> $value {
                Default::default()
            }

            fn write($v: &$value, $out: &mut Vec<u8>) {
                $write
            }

            fn read($input: &mut &[u8]) -> Option<$value> {
                $read
            }
        }
    };
}

pub(crate) struct F64;
pub(crate) struct Flag;
pub(crate) struct Text;
pub(crate) struct Short;
pub(crate) struct Long;
pub(crate) struct Rest;
pub(crate) struct Bytes<const N: usize>;

codec!(F64, f64, Kind::Float, |value, out| out.extend(value.to_be_bytes()), |input| {
    Bytes::read(input).map(f64::from_be_bytes)
});
codec!(Flag, bool, Kind::Flag, |value, out| out.push((*value).into()), |input| Some(U8::read(input)? != 0));
codec!(Rest, Vec<u8>, Kind::Rest, |value, out| out.extend_from_slice(value), |input| Some(
    std::mem::take(input).into()
));
codec!(
    Text,
    String,
    Kind::Text,
    |value, out| out.extend(value.bytes().map(|byte| if byte == 0 { b' ' } else { byte }).chain([0])),
    |input| {
        let text = input.split_off(..=input.iter().position(|byte| *byte == 0)?)?;
        Some(String::from_utf8_lossy(text.split_last()?.1).into_owned())
    }
);
codec!(
    Short,
    std::sync::Arc<str>,
    Kind::Short,
    |value, out| {
        let text = &value[..value.floor_char_boundary(u8::MAX.into())];
        out.push(text.len() as u8);
        out.extend_from_slice(text.as_bytes());
    },
    |input| {
        let length = U8::read(input)?;
        std::str::from_utf8(input.split_off(..length.into())?).ok().map(Into::into)
    }
);

codec!(
    Long,
    String,
    Kind::Long,
    |value, out| {
        let text = &value[..value.floor_char_boundary(LONG)];
        U16::write(&(text.len() as u16), out);
        out.extend_from_slice(text.as_bytes());
    },
    |input| {
        let length = U16::read(input)?;
        std::str::from_utf8(input.split_off(..length.into())?).ok().map(Into::into)
    }
);

impl<const N: usize> Codec for Bytes<N> {
    type Value = [u8; N];
    const KIND: Kind = Kind::Bytes(N);

    fn zero() -> [u8; N] {
        [0; N]
    }

    fn write(value: &[u8; N], out: &mut Vec<u8>) {
        out.extend_from_slice(value);
    }

    fn read(input: &mut &[u8]) -> Option<[u8; N]> {
        input.split_off(..N)?.try_into().ok()
    }
}

/// A layout, as the Lua is derived from it.
pub(crate) struct Layout {
    pub name: &'static str,
    pub fields: &'static [(&'static str, Kind)],
    /// Fields that scripts keep beside a decoded record, and never store.
    pub scratch: &'static [&'static str],
}

pub(crate) trait Record: Codec<Value = Self> + Sized {
    /// The bytes that it takes at least.
    const SIZE: usize = Self::KIND.least();

    fn to_bytes(&self) -> Vec<u8> {
        let mut out = Vec::with_capacity(Self::SIZE);
        Self::write(self, &mut out);
        out
    }

    fn from_bytes(mut bytes: &[u8]) -> Option<Self> {
        Self::read(&mut bytes)
    }

    /// As many as follow one another.
    fn each(mut bytes: &[u8]) -> impl Iterator<Item = Self> {
        std::iter::from_fn(move || Self::read(&mut bytes))
    }
}

/// Declares packed records. Each becomes a struct here, and the Lua module `layout.<name>`. One of fixed size can be
/// a field of another; Lua then sees its bytes.
macro_rules! layouts {
    ($(
        $(#[$doc:meta])* $type:ident as $name:literal { $($(#[$field_doc:meta])* $field:ident: $codec:ty,)* }
        $(+ scratch { $($(#[$scratch_doc:meta])* $scratch:ident,)* })?
    )*) => {
        $(
            $(#[$doc])*
            #[derive(Debug, Clone, PartialEq)]
            #[allow(dead_code, reason = "some are read only in Lua")]
            pub(crate) struct $type { $($(#[$field_doc])* pub $field: <$codec as Codec>::Value,)* }

            impl Default for $type {
                fn default() -> Self {
                    Self { $($field: <$codec>::zero(),)* }
                }
            }

            impl Record for $type {}

            impl Codec for $type {
                type Value = Self;
                const KIND: Kind = Kind::Bytes(0 $(+ <$codec>::KIND.least())*);

                fn zero() -> Self {
                    Self::default()
                }

                fn write(value: &Self, out: &mut Vec<u8>) {
                    $(<$codec>::write(&value.$field, out);)*
                }

                fn read(input: &mut &[u8]) -> Option<Self> {
                    Some(Self { $($field: <$codec>::read(input)?,)* })
                }
            }
        )*

        pub(crate) const ALL: &[Layout] = &[$(Layout {
            name: $name,
            fields: &[$((stringify!($field), <$codec>::KIND),)*],
            scratch: &[$($(stringify!($scratch),)*)?],
        },)*];
    };
}
pub(crate) use layouts;

/// An enum that is stored, and passed to scripts, as one byte.
pub(crate) trait Code: Copy + 'static {
    const NAME: &str;
    const VARIANTS: &[(&str, u8, Self)];

    fn code(self) -> u8;

    fn from_code(code: u8) -> Option<Self> {
        Self::VARIANTS.iter().find(|(_, number, _)| *number == code).map(|(.., variant)| *variant)
    }
}

impl<C: Code> Codec for C {
    type Value = C;
    const KIND: Kind = Kind::Integer(1);

    fn zero() -> C {
        C::VARIANTS[0].2
    }

    fn write(value: &C, out: &mut Vec<u8>) {
        out.push(value.code());
    }

    fn read(input: &mut &[u8]) -> Option<C> {
        C::from_code(U8::read(input)?)
    }
}

/// Declares enums with their codes, and gives codes to those that `core` declares. Each becomes the Lua module
/// `codes.<name>`.
macro_rules! codes {
    (
        declare { $($(#[$doc:meta])* $vis:vis $own:ident as $own_name:literal {
            $($(#[$variant_doc:meta])* $own_variant:ident = $own_code:literal,)*
        })* }
        number { $($other:ty as $other_name:literal { $($other_variant:ident = $other_code:literal,)* })* }
    ) => {
        $(
            $(#[$doc])*
            #[derive(Debug, Clone, Copy, PartialEq, Eq)]
            $vis enum $own { $($(#[$variant_doc])* $own_variant,)* }
            codes!(@code $own, $own_name, $($own_variant = $own_code,)*);

            impl Default for $own {
                fn default() -> Self {
                    Self::VARIANTS[0].2
                }
            }

            impl redis::FromRedisValue for $own {
                fn from_redis_value(value: redis::Value) -> Result<Self, redis::ParsingError> {
                    Self::from_code(u8::from_redis_value(value)?).ok_or_else(|| "an unknown code".into())
                }
            }
        )*
        $(codes!(@code $other, $other_name, $($other_variant = $other_code,)*);)*

        pub(crate) fn modules() -> Vec<(String, String)> {
            vec![$(super::lua::codes::<$own>(),)* $(super::lua::codes::<$other>(),)*]
        }
    };
    (@code $type:ty, $name:literal, $($variant:ident = $code:literal,)*) => {
        impl Code for $type {
            const NAME: &str = $name;
            const VARIANTS: &[(&str, u8, Self)] = &[$((stringify!($variant), $code, Self::$variant),)*];

            fn code(self) -> u8 {
                match self { $(Self::$variant => $code,)* }
            }
        }
    };
}
pub(crate) use codes;
