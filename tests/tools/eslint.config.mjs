// Copied beside the installed tools, so that it can import them.
import js from "@eslint/js";
import typescript from "typescript-eslint";

const readonly = (names) => Object.fromEntries(names.split(" ").map((name) => [name, "readonly"]));

export default [
  js.configs.recommended,
  {
    languageOptions: {
      globals: readonly(
        "AbortSignal confirm document DOMParser fetch getSelection HTMLElement HTMLFormElement HTMLInputElement location navigator setTimeout",
      ),
    },
  },
  {
    files: ["tests/**/*.mjs", "receivers/**/*.mjs"],
    languageOptions: { globals: readonly("Buffer console performance process ReadableStream Request URL") },
  },
  { ignores: ["receivers/typescript/dist"] },
  ...typescript.configs.strict.map((config) => ({ ...config, files: ["receivers/**/*.{ts,mts}"] })),
];
