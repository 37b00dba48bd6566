// The first bytes of MessagePack's types. The fixed kinds hold their length in their low bits.

export const FIXED_ARRAY = 0x90;
export const FIXED_TEXT = 0xa0;
export const NULL = 0xc0;
export const FALSE = 0xc2;
export const TRUE = 0xc3;
export const FLOAT64 = 0xcb;
export const UINT8 = 0xcc;
export const UINT16 = 0xcd;
export const UINT32 = 0xce;
export const INT8 = 0xd0;
export const INT16 = 0xd1;
export const INT32 = 0xd2;
export const TEXT8 = 0xd9;
export const TEXT16 = 0xda;
export const TEXT32 = 0xdb;
export const ARRAY16 = 0xdc;
export const ARRAY32 = 0xdd;
export const FIXED_NEGATIVE = 0xe0;

/** The longest fixed text. A loop copies one sooner than a call to Node does. */
export const SHORT_TEXT = 31;
